"""Inner solves of a chosen effort, for `exact`, `n_iter_max_inner` and `tol_inner`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core._batch import Values
from ..core._block import Block
from ..core._precision import without_autocast
from ..cp import Model, _solvers
from ..cp._bound import FactorBound
from ..cp._data._interface import Equations
from ..prox import L1Ball, Prox, Simplex, SquaredL2
from ._prox import Smoothness

# An inner solve cannot settle to less than a few roundings of its result.
ROUNDINGS = 16


class Effort(NamedTuple):
    """How to solve for a constrained factor: by ADMM or HALS, in at most `steps`, to `tol`."""

    admm: bool
    steps: int
    tol: float


class Thorough(Model):
    """A model whose constrained factors are solved for with the given effort."""

    def __init__(self, *args: Any, effort: Effort, **options: Any) -> None:
        super().__init__(*args, **options)
        self.effort = effort

    def blocks(self) -> list[dict[str, Any]]:
        blocks = super().blocks()
        for mode, block in zip(self._modes.free, blocks, strict=True):
            if "prox" in block and not isinstance(block["prox"], SquaredL2):  # that one is exact
                block["surrogate"] = _ThoroughBound(self, mode)
        return blocks


class _ThoroughBound(FactorBound):
    _problem: Thorough

    @without_autocast
    def _argmin(self, block: Block) -> Values:
        (y,), (admm, steps, tol) = block.y, self._problem.effort
        prox, (system, old) = block.point.proxes[block.indices[0]], self._system(y)
        tol = max(tol, ROUNDINGS * torch.finfo(y.dtype).eps)
        if admm:
            x = _equilibrated(system, y.flatten(0, -3), prox, steps, tol)
        else:
            x = _solvers.coordinate_descent(system, old, prox, steps, tol).mT
        return (x.reshape(y.shape),)


def _equilibrated(system: Equations, old: Tensor, prox: Prox, steps: int, tol: float) -> Tensor:
    """ADMM in the variables A·D in which the Gram matrix has a unit diagonal, if g allows it.

    Otherwise its one step size would suit the largest component, and the others would crawl.
    """
    by_column = isinstance(prox, Simplex | L1Ball | Smoothness) or prox._elementwise
    if not (by_column or prox._scale_free):
        return _solvers.splitting(system, old, prox, steps, tol)
    gram, rhs, constant = system
    members, rank = len(old), old.shape[-1]
    d = gram.diagonal(dim1=1, dim2=2).real.reshape(members, -1, rank).mean(1, keepdim=True).sqrt()
    each = d.repeat_interleave(len(gram) // members, 0)
    scaled = Equations(gram / each / each.mT, rhs / each.mT, constant)
    inner = prox if prox._scale_free else _Rescaled(prox, d)
    return _solvers.splitting(scaled, old * d, inner, steps, tol) / d


class _Rescaled(Prox):
    """g(A·D⁻¹) for factors (M, I, R) and d (M, 1, R), where g is a sum over the columns."""

    def __init__(self, inner: Prox, d: Tensor) -> None:
        self.inner, self.d, self.curvature = inner, d, d[:, 0].square()

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return self.inner.value(x / self.d, 1)

    def prox(self, x: Tensor, step: Any, batch_dims: int = 0) -> Tensor:
        columns = (x / self.d).mT.unsqueeze(3)
        return self.inner.prox(columns, step[:, None] / self.curvature, 2).squeeze(3).mT * self.d
