"""How far the free energy trusts the observed entries, and how a start is brought up to that."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._data._incomplete import clustering, design_effect
from ..._data._interface import Data
from ..._front._problem import by_waves
from ..._kernels._factors import with_tensor_axis
from ...core._batch import Index, Values
from ...core._iterate import Iterate
from ...core._run._best import best_start, of_best
from ...core._run._loop import Observer
from .._problem import LeastSquares
from .._run import Stage
from ._covariances import VariationalBound
from ._variational import Variational


@dataclass(frozen=True)
class Tempering:
    faint_observations: float = 0.6
    """Of the mean, for each parameter, in all holes together."""
    effect_power: int = 2
    """Of the design effect, since the fit has taken up much of what a fibre's residuals share."""
    hottest: float = 8.0
    """Beyond this temperature, real data lost components that they support."""
    most_spread: float = 0.6
    """Of E, the share T · parameters / n is the model's own spread. At 1, no fit could be exact."""
    heat_per_hole: float = 2.0
    """Heat costs the observed entries, and serves the holes. With T at most this many times the
    holes for each parameter, noisy data with a few percent missing kept their components."""
    sweeps: int = 4
    """Before each of two estimates of the design effect. The first fit hides too much of it."""
    cool: float = 1 / 3
    """The share of the temperature before the first. The whole would erase weak components."""

    def needs_double(self, data: Data) -> bool:
        """The free energy compares the model with the data's mean. Single precision resolves that
        for a mean of up to 10 standard deviations."""
        mean, variance = data.mean_and_variance()
        return bool((mean.abs() > 10 * variance.sqrt()).any())


class Tempered(Variational):
    """The free energy with its bound, and with what its temperature follows from.

    Args:
        ranks: (S,): how many of each start's components count, if the others are padding.
    """

    bound = VariationalBound

    def __init__(
        self, plain: LeastSquares, tempering: Tempering, ranks: Tensor | None = None
    ) -> None:
        super().__init__(plain)
        self.tempering = tempering
        self.ranks = ranks

    def select(self, members: Index) -> "Tempered":
        return Tempered(self.plain.select(members), self.tempering)

    def completed(self, values: Sequence[Tensor]) -> Values:
        return self.cold(values)

    def cold(self, values: Sequence[Tensor], effect: float | None = None) -> Values:
        """All slots, from the plain problem's. By default those tell the design effect."""
        loss = self._losses(values)
        # A start that is worse than the mean says nothing of the noise, and would be erased whole.
        noise = loss.double().minimum(self.plain.constant_loss())
        tangents = self.tangents(noise, torch.ones_like(noise))
        values = self.certain(values, torch.zeros_like(loss), tangents)
        if effect is None:
            return self._heated(values, *self._estimates(values, loss, loss))
        return self._heated(values, effect, torch.ones_like(noise))

    def warm(self, values: Sequence[Tensor], lockstep: Sequence[Observer]) -> Values:
        """The same after some sweeps, whose residuals tell the design effect better."""
        values = self.cold(values, self.tempering.cool)
        for _ in range(2):
            end = Stage.of(self.tempering.sweeps)(self, values, lockstep)
            loss = self._losses(end.values)
            values = self._heated(end.values, *self._estimates(end.values, end.objective, loss))
        return values

    def is_doubtful(self, values: Sequence[Tensor]) -> Tensor:
        """Whose completions may be worse than the mean. The limits are from real data.

        Either the noise and the model's own spread, which a mean field understates, make up most of
        the data's variance. Or an inexact fit has the holes vary far more than the observed entries
        do. For a poor fit that has to predict whole fibres, a little more is enough.
        """
        mean, variance = self.plain.level()
        varies = variance > 1e-12 * mean.abs().square()
        means = self.certain(values, *values[self.heat :])
        claimed, in_all = (self.on_the_holes(Iterate(x)) for x in (means, values))
        unexplained = values[self.noise][..., 0] / variance
        temperature = values[self.heat][..., 0]
        is_unsure = unexplained + 2.5 * temperature.clamp(max=2) * (in_all - claimed) > 0.95
        is_hot = (temperature > self.tempering.hottest / 2) & (unexplained > 0.1)
        usual = torch.where(is_hot, 1.05 - unexplained, 2)
        is_wild = (claimed > usual) & (temperature >= 1) & (unexplained > 0.01)
        has_others = self._holes > 0  # than empty slices, of which the user has been told
        return (is_unsure | is_wild) & has_others & varies

    @cached_property
    def _holes(self) -> Tensor:
        """(B,): those outside empty slices. Such a slice does not change how to fit the others."""
        return self.data.lengths_in_use().prod(1) - self.data.observed_count

    @cached_property
    def _clustering(self) -> Tensor:
        return clustering(self.data)

    @cached_property
    def _loss_of_mean(self) -> Tensor:
        """(B,). Squared errors are in the data's `scales`, which rescaling a slice leaves alone."""
        plain = self.plain
        loss = self._count * plain.level()[1] if self.is_squared else plain.constant_loss()
        return loss.where(loss > 0, 1)

    def _losses(self, values: Sequence[Tensor]) -> Tensor:
        """(S, [B]): those of the means. A run's history has them too, but without a gradient."""
        blank, means = values[0].real.new_zeros(values[0].shape[:-2]), values[: self.order]
        return by_waves(lambda part, own: [part.loss(own)], self.plain, means, [blank])[0]

    def _heated(self, values: Sequence[Tensor], effect: Tensor | float, misfit: Tensor) -> Values:
        """With T and κ. T is 0 without holes, and `effect` from one hole for each parameter.

        A model with a small `misfit` bears more heat, since its σ² stays far below the data's
        variance. But the mean's pull, which is T κ, must not grow with that and flatten its peaks.
        """
        data, tempering, holes = self.data, self.tempering, self._holes
        like = values[self.noise][..., 0]
        rank = torch.full_like(like, self.pairs.rank) if self.ranks is None else self.ranks.to(like)
        parameters = rank * sum(data.shape[mode] for mode in self.modes.free)
        # A model that is too large loses components at T = 1, but it should keep one.
        room = tempering.most_spread * data.observed_count
        least = (room / data.lengths_in_use()[:, self.modes.free].sum(1)).clamp(max=1)
        hottest = (room / parameters).maximum(least)
        per_hole = (1 / misfit).clamp(min=tempering.heat_per_hole)
        hottest = hottest.minimum(per_hole * holes / parameters)
        temperature = ((holes / parameters).clamp(max=1) * effect).minimum(hottest)
        count = holes.minimum(tempering.faint_observations * parameters)
        count = count * misfit.maximum(1 / temperature.clamp(min=1))
        heat = torch.stack([temperature, count], -1).to(like.dtype)
        return *values[: self.heat], heat, values[self.noise]

    def _estimates(
        self, values: Sequence[Tensor], objective: Tensor, loss: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(S, [B]) each: the design effect's power, and the *misfit*.

        That is the share of the mean's loss that remains, times the highest temperature, up to 1.
        The best start speaks for all of its tensor and rank, so that they compare.
        """
        effects, losses = (torch.ones_like(loss, dtype=torch.float64) for _ in range(2))
        factors, hottest = with_tensor_axis(values[: self.order]), self.tempering.hottest
        pull = None if self.is_squared else self.plain.pull
        groups = 1 if self.ranks is None else len(self.ranks.unique())
        for starts in torch.arange(len(objective), device=objective.device).chunk(groups):
            best = best_start(objective[starts].view(len(starts), -1))
            own = [of_best(factor[starts], best) for factor in factors]
            effect = design_effect(self.data, own, pull, self._clustering)
            effects[starts] = effect.pow(self.tempering.effect_power)
            losses[starts] = of_best(loss[starts].view(len(starts), -1), best).double()
        misfit = (hottest * losses / self._loss_of_mean).clamp(1 / hottest, 1)
        return effects.clamp(max=hottest), misfit
