"""CP plus a sparse component, for `sparsity`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._boundary._precision import without_autocast
from .._tensor._factors import khatri_rao
from .._tensor._interface import Equations
from ..core._batch import Values
from ..core._closure._block import Block
from ..core._surrogate import Surrogate
from ..cp import Model
from ._given import Given
from ._prox import HardSparsity


class WithOutliers(Model):
    """‖X − ⟦A, B, …⟧ − E‖², with one more block E that has at most `count` entries.

    Attributes:
        outliers: E, (S, *shape). It starts at 0, and stays 0 where X is missing.
    """

    def __init__(self, *args: Any, given: Given, count: int, **options: Any) -> None:
        super().__init__(*args, **options)
        self.given, self.sparsity = given, HardSparsity(count)
        first = self.factors[0]
        self.outliers = torch.nn.Parameter(first.new_zeros(len(first), *given.shape))

    def blocks(self) -> list[dict[str, Any]]:
        last = {"params": [self.outliers], "surrogate": _Largest(self), "prox": self.sparsity}
        return [*super().blocks(), last]

    @without_autocast
    def loss(self) -> Tensor:
        rest = (self.misfit() - self.outliers).flatten(1)
        return torch.linalg.vecdot(rest, rest).real

    def misfit(self) -> Tensor:
        params = self._factors.params
        return self._memo.get("misfit", params, lambda: _misfit(self.given, list(params)))

    def _equations(self, mode: int) -> Equations:
        """Those of X − E, but for their constant, which the loss above does not need."""
        gram, rhs, constant = equations = super()._equations(mode)
        others = khatri_rao([self.factors[k].mH for k in self._factors.others(mode)])
        part = self.outliers.movedim(mode + 1, 1).flatten(2) @ others.mT
        return Equations(gram, rhs - equations.lay_out(part), constant)

    def _rounding(self) -> Any:
        return None


class _Largest(Surrogate):
    """The best E for the current factors: the largest entries of their misfit."""

    _problem: WithOutliers

    def __init__(self, model: WithOutliers) -> None:
        self._problem = model

    @without_autocast
    def _argmin(self, block: Block) -> Values:
        return block.prox((self._problem.misfit(),), 0.0)


def separate(given: Given, factors: Sequence[Tensor], count: int) -> tuple[Tensor, float]:
    """The best E for factors (I, R), and the relative error that it leaves."""
    rest = _misfit(given, [factor[None] for factor in factors])[0]
    outliers = HardSparsity(count).prox(rest, 0.0)
    return outliers, float(torch.dist(rest, outliers)) / (float(given.values.norm()) or 1)


def _misfit(given: Given, factors: list[Tensor]) -> Tensor:
    """X − ⟦A, B, …⟧ for factors (S, I, R), as (S, *shape), with 0 where X is missing."""
    first, *rest = (factor.to(given.values.dtype) for factor in factors)
    model = first @ khatri_rao([factor.mT for factor in rest])
    difference = given.values - model.view(-1, *given.shape)
    return difference if given.observed is None else difference * given.observed
