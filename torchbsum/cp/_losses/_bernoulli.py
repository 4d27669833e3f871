"""The logistic loss log(1 + eᵐ) − x·m, for data in [0, 1] and a model m of their logits.

log(1 + eᵐ) = m/2 + log(2 cosh(m/2)), and the second term is concave in m². So it lies below its
tangent there, which at the current logit ξ has the slope tanh(ξ/2) / 4ξ (Jaakkola and Jordan,
2000). That bound is quadratic in m, and far tighter than the constant curvature ¼ wherever the
model is confident.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tensor._entrywise import Tile
from ...core._protocol import Update
from .._bound import FactorBound
from .._ridge import RidgedBound
from .._solvers import curvature
from ._base import Reweighted

# A slice's logits may have this root mean square at no cost. It means odds of 160,000 to one.
FREE_LOGIT = 12.0
LARGEST_NULL_LOGIT = 40.0  # for data that are all 0 or all 1


class LogitBound(RidgedBound):
    """With a ridge on the rows whose logits are large, as separable data would make them."""

    def __init__(self, update: Update) -> None:
        super().__init__(update)
        problem = self.problem
        typical = problem.typical_gram(update.at, self.mode)
        y = self.y.flatten(0, -3)
        squares = (y @ problem.whole_gram(update.at, self.mode) * y).sum(2, keepdim=True)
        entries = math.prod(problem.data.shape) / problem.data.shape[self.mode]
        excess = (1 - FREE_LOGIT**2 * entries / squares).clamp(min=0)
        ridge = problem.preset.ridge * excess * curvature(typical).mT
        self.diagonal = self.diagonal + ridge.view_as(self.diagonal)
        self.mark(ridge.flatten(1).any(1))


class Bernoulli(Reweighted):
    name = "bernoulli"
    bounds = (FactorBound, LogitBound)
    values = (0.0, 1.0)
    remedy = "needs values from 0 to 1; recode them, or mark missing ones with NaN or mask="
    is_likelihood = True

    @property
    def is_guarded(self) -> bool:
        return self.preset.ridge > 0

    def terms(self, x: Tensor, model: Tensor) -> Tensor:
        size = model.abs()
        return (size / 2).addcmul(model, 0.5 - x) - size.sigmoid().log()

    def total(self, factors: Sequence[Tensor]) -> Tensor:
        return super().total(factors) - self.data.notes["least"]

    def quadratic(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """tanh(ξ/2) = (1 − e) / (1 + e) for e = exp(−ξ), which is quickest by exp2."""
        size = tile.model().abs_().clamp_(min=torch.finfo(tile.x.dtype).eps ** (1 / 3))
        e = (size / -math.log(2)).exp2_()
        slope = torch.rsub(e, 0.25, alpha=0.25).div_(torch.addcmul(size, size, e))
        return slope, torch.rsub(tile.x, -0.25, alpha=-0.5)

    def null_value(self, mean: Tensor) -> Tensor:
        return mean.clamp(0, 1).logit().clamp(-LARGEST_NULL_LOGIT, LARGEST_NULL_LOGIT)

    def start_norm(self) -> Tensor:
        return self.data.observed_count

    def largest_model(self) -> Tensor:
        return torch.full_like(self.data.squared_norm, torch.inf)

    def _least(self) -> Tensor:
        """The entropy of entries between 0 and 1."""
        return self.sum_of_data(lambda x: torch.special.entr(x) + torch.special.entr(1 - x))
