"""Replacing the component that is cheapest to lose by one that is fitted to the residual.

A dead component costs nothing, and no block's update can bring it back. Of the living, only the
`Suspects` are tried.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._data._filled import Residuals
from ..._data._singular import singular_vectors
from ..._front._columns import signed_for, takes_both_signs
from ..._front._problem import by_waves
from ..._kernels._bound import for_each_system
from ..._kernels._factors import with_tensor_axis
from ...core._batch import choose
from ...core._protocol import Update
from ...core._run._loop import Observer, Run
from ...core._run._race import Race
from ...core._run._stopping import NEGLIGIBLE_GAIN, Stopping
from .._problem import LeastSquares
from .._run import Stage
from .._scaling import balanced, unit
from ._ridge import RidgedBound
from ._suspects import Suspects, own_shares, whitened_grams
from ._variational import Variational


@dataclass(frozen=True)
class Repairs:
    trades: bool
    """Whether a living component is replaced, and not only a dead one. A matrix has no such minima,
    a fixed mode ties each component to its place, and bounded sets may not hold a zero."""
    checks: tuple[int, ...] = (16, Race.first_step, 96)
    """Steps. The first is for components that a constraint or penalty has killed at the outset.
    Spare ones show by the second, which comes before `keep=` drops any start. The third is for
    runs that crawl, or that `tol=0` keeps from converging."""
    suspects: Suspects = Suspects()  # noqa: RUF009 (it is frozen)
    apart: float = 0.2
    """Components that own more than this share of themselves are held still while the others take
    over a spare one's work. Or else the small ones would leave their places to chase it."""
    refit: Stopping = Stopping(16, tol=1e-3)  # noqa: RUF009 (it is frozen)
    """Of the others without the component. Or else they keep the shapes that made up for the old
    one, and the residual leads back to it."""
    trial: Stopping = Stopping(32, tol=1e-3)  # noqa: RUF009 (it is frozen)
    """Of all with the new one. It is the longer, since it first has to undo what the refit has
    grown in the holes."""
    least_gain: float = 0.02
    """Of the objective, for a living component. A swamp gives less for extra sweeps, but a trial
    that is still on its way to a better minimum may show little more."""


class Repair(Observer):
    """At the `checks` and on convergence. It goes on for as long as the objective falls.

    Args:
        ranks: (S,): how many of each start's components count, if the others are padding.
    """

    def __init__(
        self, rules: Repairs, ranks: Tensor | None, seed: int, lockstep: Sequence[Observer]
    ) -> None:
        self.rules = rules
        self.ranks = ranks
        self.seed = seed
        self.lockstep = lockstep

    def leeway(self, run: Run) -> int:
        later = (step - run.step for step in self.rules.checks if step > run.step)
        return min(later, default=run.stopping.max_iter)

    def reconsider(self, run: Run, ids: np.ndarray) -> None:
        self._repair(run, ids, self.rules.trades)

    def after_step(self, run: Run) -> None:
        warmed_up = isinstance(run.whole, Variational)  # so that its outset has passed
        if run.step in self.rules.checks[warmed_up:]:
            trades = self.rules.trades and run.step >= self.rules.checks[1]
            self._repair(run, run.ledger.running(run.ids), trades)

    def _repair(self, run: Run, ids: np.ndarray, trades: bool) -> None:
        whole = cast(LeastSquares, run.whole).data
        for turn in range(2 * run.at.values[0].shape[-1] + 1):
            problem, old = cast(LeastSquares, run.problem), run.at.values
            cost = self._costs(run, ids, trades)
            cost = whole.common(torch.from_numpy(cost)).numpy()
            least = cost.min(1)
            if not (tried := np.isfinite(least)).any():
                return
            columns = tried[:, None] & (np.arange(cost.shape[1]) == cost.argmin(1)[:, None])
            chosen = torch.from_numpy(columns).view(*run.wave.shape, -1).to(whole.device)
            starts = np.flatnonzero(tried.reshape(len(chosen), -1).any(1))
            attempt = partial(self._attempt, [self.seed, run.step, turn])
            new = by_waves(
                attempt, problem, [*old, chosen], old, None if problem.data.by_start else starts
            )

            lives = (chosen & ~dead_components(new[: len(whole.shape)])).any(-1)
            ids = kept_if_better(run, new, lives, self.rules.least_gain * (least > 0))
            if problem.modes.proxes and not turn:  # a new column may point out of its set
                ids = np.union1d(ids, run.ids[least == 0])
            if not len(ids):
                return

    @np.errstate(all="ignore")
    def _costs(self, run: Run, ids: np.ndarray, trades: bool) -> np.ndarray:
        """(M, R): what each component seems worth, or infinity for one that is to stay."""
        problem, rules = cast(LeastSquares, run.problem), self.rules
        data, error = problem.data, run.ledger.figure[run.ids, None]
        factors = run.at.values[: len(data.shape)]
        rank = factors[0].shape[-1]
        grams = whitened_grams(data, factors).reshape(len(factors), -1, rank, rank)
        dead = (grams.diagonal(0, 2, 3) == 0).any(0)
        cost = np.full(dead.shape, np.inf)
        if trades:
            cost = rules.suspects.cost_if_spare(grams, data.shape)
        if trades and data.has_holes:
            error = error * (run.step <= rules.checks[1])  # the faint ones get one chance
            cost = np.minimum(cost, rules.suspects.cost_with_holes(problem, factors, grams, error))
        cost[dead] = 0
        counts = unfinished(run, ids)
        if self.ranks is not None:
            counts = counts & (np.arange(rank) < self.ranks.numpy()[run.ids, None])
        return np.where(counts, cost, np.inf)

    def _attempt(
        self, seed: Sequence[int], problem: LeastSquares, tensors: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """The new values. `tensors` are the old ones, followed by the mask of chosen components."""
        *old, chosen = tensors
        modes, shape = problem.modes, problem.data.shape
        # An unconstrained mode goes first, and gives the component its sign. The longest does,
        # since its new column is solved for, and needs no singular vector.
        order = tuple(sorted(modes.free, key=lambda mode: (mode in modes.proxes, -shape[mode])))
        plain = problem.plain if isinstance(problem, Variational) else problem
        plain = plain.with_modes(modes._replace(free=order)).unpenalised()
        values = self._without(plain, old[: plain.slots], chosen)
        values = self._with_new(plain, values, chosen, np.random.default_rng(seed))
        # A penalty or a prior would erase the new component before it has taken shape and the rest
        # have made room. Each takes a sweep on the plain loss. More would let them grow in holes.
        for bound in (partial(_HoldingBound, held=~chosen), None):
            values = Stage.of(1, bound)(plain, values, self.lockstep).values
        values = balanced(values, modes.unbounded)
        if isinstance(problem, Variational):
            values = problem.certain(values, *old[problem.heat :])
        return Stage(self.rules.trial)(problem, values, self.lockstep).values

    def _without(
        self, problem: LeastSquares, old: Sequence[Tensor], chosen: Tensor
    ) -> Sequence[Tensor]:
        """The others take over the work of a living component."""
        data, rules, free = problem.data, self.rules, problem.modes.free
        factors, column = old[: len(data.shape)], chosen.unsqueeze(-2)
        values = tuple(f.masked_fill(column, 0) if k in free else f for k, f in enumerate(old))
        if not (lives := data.common((chosen & ~dead_components(factors)).any(-1))).any():
            return values
        shares = torch.from_numpy(own_shares(whitened_grams(data, factors))).to(chosen.device)
        is_spare = (chosen & (shares < rules.suspects.spare)).any(-1, keepdim=True)
        bound = partial(_HoldingBound, held=data.common(is_spare & (shares > rules.apart)))
        end = Stage(rules.refit, bound)(problem, values, self.lockstep)
        return choose(lives, end.values, values)

    def _with_new(
        self, problem: LeastSquares, old: Sequence[Tensor], chosen: Tensor, rng: np.random.Generator
    ) -> list[Tensor]:
        """With a component as large as the residual, for a sweep to go on from.

        Its columns are random. But with holes, half of those lead to a local minimum in which some
        rows have the wrong sign. So columns of free sign are then the residual's singular vectors.
        """
        data, modes, values = problem.data, problem.modes, list(old)
        losses = data.common(problem.loss(old)).view(len(chosen), -1)
        energy = losses if data.observed_share is None else losses / data.observed_share
        size = energy.where(energy > 0, 1)[..., None, None] ** (0.5 / len(modes.free))
        starts = zip(*with_tensor_axis(old[: len(data.shape)]), losses, strict=True)
        residuals = [Residuals(data, model, problem.pull, loss) for *model, loss in starts]
        guided = modes.free[1:] if data.has_holes and self.rules.trades else ()
        for mode in modes.free:
            prox = modes.proxes.get(mode)
            new = unit(torch.from_numpy(rng.standard_normal((data.shape[mode], 1))))
            if mode in guided and takes_both_signs(old[mode], prox):
                vectors = [singular_vectors(x, mode, 1, copy.deepcopy(rng)) for x in residuals]
                new = data.common(torch.stack(vectors))
            new = signed_for((new.to(size.device) * size).to(old[mode].dtype), prox)
            new = data.whitened(new, mode, -1).view(*chosen.shape[:-1], -1, 1)
            values[mode] = new.where(chosen.unsqueeze(-2), old[mode])
        return values


def unfinished(run: Run, ids: np.ndarray) -> np.ndarray:
    """(M, 1): those of `ids` whose error is above the target, and above what a sweep resolves."""
    is_inexact = run.ledger.figure[run.ids] > torch.finfo(run.at.values[0].dtype).eps ** 0.5
    return (is_inexact & np.isin(run.ids, run.short_of_target(ids)))[:, None]


def kept_if_better(
    run: Run, new: Sequence[Tensor], tried: Tensor, share: np.ndarray | float = 0.0
) -> np.ndarray:
    """The `tried` members whose objective falls by more than this share. They go on from `new`."""
    whole = cast(LeastSquares, run.whole)
    objective = run.method.objective(run.problem, run.evaluated(new)).where(tried, math.inf)
    after = whole.data.common(objective).numpy(force=True).ravel()
    before = run.ledger.objective[run.ids]
    share = np.maximum(share, max(run.stopping.tol, NEGLIGIBLE_GAIN))
    if len(ids := run.ids[after < before - share * np.abs(before)]):
        run.reopen(ids, new)
    return ids


class _HoldingBound(RidgedBound):
    """With so large a proximal weight on the `held` (..., R) columns that they stay."""

    SLOPE = 1e6

    def __init__(self, update: Update, held: Tensor) -> None:
        super().__init__(update)
        if self.prox is not None and self.chosen_effort().admm:
            return  # its one step length would stall all
        columns = for_each_system(held.view(-1, held.shape[-1], 1), len(self.curvature))
        holding = self.SLOPE * self.curvature * columns
        self.weights = self.weights + holding
        self.diagonal = self.diagonal + holding

    @staticmethod
    def fused_settings(problem: LeastSquares, held: Tensor) -> dict[str, Any]:
        return RidgedBound.fused_settings(problem) | {
            "holding": _HoldingBound.SLOPE,
            "chosen": held,
        }


def dead_components(factors: Sequence[Tensor]) -> Tensor:
    """(..., R): those with a column of zeros."""
    return ~torch.stack([factor.any(-2) for factor in factors]).all(0)
