"""What all losses that are summed entry by entry have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from ..._tensor._entrywise import Entrywise, Tile
from ..._tensor._factors import with_tensor_axis
from ..._tensor._interface import Data, Equations
from ..._tensor._memory import Budget
from ..._tensor._range import double
from ...core._iterate import Evaluation, Iterate
from .._methods import Preset
from .._modes import Modes
from .._problem import LeastSquares

# Data whose null loss is this small beside their sum are constant but for rounding.
CONSTANT = 1e-12


class EntrywiseLoss(LeastSquares):
    """Σ weight · ℓ(x, x̂), less the least that it can be. So it is 0 for an exact fit.

    The figure that users follow is the root of the loss over that of the null model.
    """

    data: Entrywise
    values = (-math.inf, math.inf)
    """The range that the entries must lie in."""
    remedy = ""

    def __init__(
        self, data: Data, modes: Modes, preset: Preset, budget: Budget, starts: int
    ) -> None:
        super().__init__(data, modes, preset, budget, starts)
        self._inputs = [tuple(range(len(data.shape)))] * len(data.shape)
        if "null" not in self.data.notes:
            self._check_values()
            self.data = self.data.noting(**self.data.notes, least=self._least())
            self.data = self.data.noting(**self.data.notes, null=self._null())
        self.measure_against(self.data.notes["null"])

    @abstractmethod
    def terms(self, x: Tensor, model: Tensor) -> Tensor:
        """ℓ for each entry, (S, B, n, J)."""

    @abstractmethod
    def null_value(self, mean: Tensor) -> Tensor:
        """(B,): the constant model that a fit is compared with, for data of this mean."""

    def total(self, factors: Sequence[Tensor]) -> Tensor:
        """(S, B) in float64."""
        return self.data.total(factors, lambda tile: self.terms(tile.x, tile.model()))

    def objective(self, loss: Tensor) -> Tensor:
        return loss + self.data.notes["least"]

    def evaluate(self, at: Iterate) -> Evaluation:
        loss = self.loss(at.values).relu()
        # With a `rounding`, even of 0, a first step that a ridge has raised is no convergence.
        return Evaluation(loss, self.error(loss), torch.zeros_like(loss))

    def evaluate_update(self, at: Iterate, mode: int, factor: Tensor) -> None:
        return None

    def loss(self, values: Sequence[Tensor]) -> Tensor:
        return self.total(with_tensor_axis(values)).to(self.real).view(values[0].shape[:-2])

    def remade(self, data: Data, preset: Preset, budget: Budget, starts: int) -> Self:
        return type(self)(data, self.modes, preset, budget, starts)

    def constant(self, value: Tensor) -> list[Tensor]:
        """The factors (1, B, I, 1), in double precision, of models that are `value` everywhere."""
        ones = [value.new_ones(1, len(value), rows, 1) for rows in self.data.shape]
        return [(ones[0] * value.view(-1, 1, 1)).to(double(self.data.dtype)), *ones[1:]]

    def sum_of_data(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """(B,): Σ weight · function(x)."""
        zero = self.constant(torch.zeros_like(self.data.squared_norm))
        return self.data.total(zero, lambda tile: function(tile.x))[0]

    def total_weight(self) -> Tensor:
        return self.sum_of_data(torch.ones_like)

    def _least(self) -> Tensor:
        """(B,): what has been subtracted from the usual form of the loss."""
        return torch.zeros_like(self.data.squared_norm)

    def _null(self) -> Tensor:
        total = self.sum_of_data(torch.positive)
        null = self.total(self.constant(self.null_value(total / self.total_weight())))[0]
        return null.where(null > CONSTANT * total * (self.values[0] == 0), 0)

    def _check_values(self) -> None:
        if math.isfinite(self.values[0]) and (found := self.data.first_outside(*self.values)):
            position, value = found
            raise ValueError(
                f"x is {value:g} at index {position}, but loss={self.name!r} {self.remedy}"
            )


class Reweighted(EntrywiseLoss):
    """A loss with a quadratic bound in each entry, which makes a step weighted least squares."""

    @abstractmethod
    def quadratic(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """c and t of the bound c · x̂² − 2 t · x̂ + constant that touches ℓ at the tile's model."""

    def _equations(self, at: Iterate, mode: int) -> Equations:
        return self.data.reweighted(with_tensor_axis(at.values), mode, self.quadratic)
