"""Inner solves of a chosen effort, for `exact`, `n_iter_max_inner` and `tol_inner`."""

from typing import Any, NamedTuple

import torch

from .._boundary._precision import without_autocast
from ..core._batch import Values
from ..core._closure._block import Block
from ..cp import Model, _solvers
from ..cp._bound import FactorBound
from ..prox import SquaredL2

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
            x = _solvers.splitting(system, y.flatten(0, -3), prox, steps, tol)
        else:
            x = _solvers.coordinate_descent(system, old, prox, steps, tol).mT
        return (x.reshape(y.shape),)
