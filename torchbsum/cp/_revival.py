"""Bringing back components that have died.

A component with a zero column gives its other columns no gradient, and a penalty then erases them
too. No block's update can undo that, however much of the data is left to explain.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..core._batch import Values, shaped, take
from ..core._protocol import Block, Update
from ..core._run._loop import Observer, Run, run
from ..core._run._stopping import Stopping
from ..core._step._method import Method
from ..prox._base import constraint_of
from ._bound import FactorBound
from ._problem import LeastSquares
from ._scaling import balanced

FIRST_CHECK = 16  # steps; components also get their chance at each doubling, and at convergence
SWEEPS = 6  # of each of the two stages of an attempt
LEAST_GAIN = 1e-5  # the share of the objective that a component must save; less may be rounding
# A new component begins this much smaller than the data, so that it hardly disturbs imputation.
SEED_SIZE = 1e-2


class Revival(Observer):
    """Fits a dead component to the residual, and keeps it if that lowers the objective.

    Args:
        lockstep: The observers that every run needs, if other processes take part in it.
        ranks: (S,): how many of each start's components count, if the others are padding.
    """

    def __init__(self, lockstep: Sequence[Observer], ranks: Tensor | None = None) -> None:
        self.lockstep = lockstep
        self.ranks = ranks

    def reconsider(self, run: Run, ids: np.ndarray) -> None:
        self._revive(run, ids)

    def after_step(self, run: Run) -> None:
        if run.step >= FIRST_CHECK and run.step.bit_count() == 1:
            self._revive(run, run.ledger.running(run.ids))

    def _revive(self, state: Run, ids: np.ndarray) -> None:
        """One component after another, for as long as each pays."""
        problem = cast(LeastSquares, state.problem)
        while len(ids := state.short_of_target(ids)):
            dead = dead_components(state.at.values[: len(problem.data.shape)])
            if self.ranks is not None:
                ranks = take(self.ranks, state.wave.members).to(dead.device)
                dead &= torch.arange(dead.shape[-1], device=dead.device) < ranks[:, None]
            dead &= state.on_device(np.isin(state.ids, ids)).unsqueeze(-1)
            if not dead.any():
                return
            first = dead & (dead.cumsum(-1) == 1)
            values, objective = regrown(problem, state.at.values, first, state.step, self.lockstep)
            least_gain = max(state.stopping.tol, LEAST_GAIN)
            ids = adopt(state, first.any(-1), values, objective, least_gain)


def adopt(
    state: Run, tried: Tensor, values: Values, objective: Tensor, least_gain: float
) -> np.ndarray:
    """The `tried` members that save this share of their objective go on from these values."""
    before = state.ledger.objective[state.ids]
    gain = before - objective.flatten().cpu().double().numpy()
    ids = state.ids[tried.flatten().cpu().numpy() & (gain > least_gain * np.abs(before))]
    if len(ids):
        state.reopen(ids, values)
    return ids


def regrown(
    problem: LeastSquares,
    values: Sequence[Tensor],
    chosen: Tensor,
    seed: int,
    lockstep: Sequence[Observer],
) -> tuple[Values, Tensor]:
    """The values and objective with the `chosen` (..., R) fitted afresh to the residual.

    They are fitted under the constraints alone, and then with any penalties.
    """
    modes = problem.modes
    values = list(values)
    column = chosen.unsqueeze(-2)
    rng = np.random.default_rng(seed)
    norm = problem.data.for_start(problem.data.unweighted_norm)
    size = (SEED_SIZE**2 * norm) ** (0.5 / len(modes.free))
    for mode in modes.free:
        drawn = torch.from_numpy(rng.random((problem.data.shape[mode], 1))).to(size.device)
        new = (drawn / drawn.norm() * size.view(-1, 1, 1)).to(values[mode].dtype)
        values[mode] = (new if problem.data.batch else new[0]).where(column, values[mode])

    def fitted(values: Sequence[Tensor], penalised: bool) -> tuple[Values, Tensor]:
        bound = partial(ColumnBound, column=column)
        # An unconstrained mode goes first, and gives the component its sign.
        order = sorted(modes.free, key=lambda mode: mode in modes.proxes)
        proxes = [modes.proxes.get(mode) for mode in order]
        if not penalised:
            proxes = [constraint_of(prox) for prox in proxes]
        blocks = [Block.of(mode, bound, prox) for mode, prox in zip(order, proxes, strict=True)]
        stopping = Stopping(SWEEPS, tol=0, monotone=False)
        end = run(problem, values, Method(blocks), stopping, lockstep, shrink=False)
        return end.uninterrupted().values, end.objective

    free, objective = fitted(values, penalised=False)
    even = balanced(free, [mode for mode in modes.free if mode not in modes.bounded])
    for mode in modes.free:
        even[mode] = even[mode].where(column, free[mode])
    return fitted(even, penalised=True) if modes.penalised else (tuple(even), objective)


class ColumnBound(FactorBound):
    """The loss in one column of each member, under the largest curvature of its rows."""

    def __init__(self, update: Update, column: Tensor) -> None:
        super().__init__(update)
        self.column = column

    def propose(self) -> Values:
        gram, rhs, *_ = self.equations
        members = self.y.shape[:-2]
        downhill = shaped(torch.baddbmm(rhs, gram, self.old, alpha=-1).mT, *self.y.shape)
        curvature = self.curvature.reshape(*members, -1, self.y.shape[-1]).amax(-2, keepdim=True)
        curvature = (curvature * self.column).sum(-1, keepdim=True)
        step = curvature.where(curvature > 0, torch.inf).reciprocal().nan_to_num(0, 0, 0)
        (x,) = self.update.prox((self.y + step * downhill * self.column,), step.view(members) / 2)
        return (x.where(self.column, self.y),)


def dead_components(factors: Sequence[Tensor]) -> Tensor:
    """(..., R): those with a column of zeros."""
    return ~torch.stack([factor.any(-2) for factor in factors]).all(0)
