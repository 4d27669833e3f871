"""Trading spare components for those that a start has missed.

Where components differ much in size, a start may spend three on two large ones and leave a small
one in the residual. That is a local minimum or a long swamp. The factors show it without a pass
over the tensor, since the other components could stand in for one.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..core._iterate import Iterate
from ..core._protocol import Update
from ..core._run._loop import Observer, Run
from ..core._run._race import FIRST_STEP
from ..core._run._stopping import Stopping
from ._methods import for_each_system
from ._problem import LeastSquares
from ._revival import adopt, regrown
from ._ridge import RidgedBound
from ._run import blocks_of, by_waves, run_blocks
from ._spare import own_shares, spare_components

# Steps. The first comes before `keep=` drops any start. One that converges before the last is also
# looked at then.
CHECKS = (FIRST_STEP, 128)
# Components that own more than this share of themselves are held still while the others take over
# the spare ones' work. Or else the small ones would leave their places to chase it.
APART = 0.2
HOLDING_WEIGHT = 1e6  # over a column's curvature
TAKING_OVER = Stopping(30, tol=1e-3)
LEAST_GAIN = 0.05  # of the objective; a swamp can give less for the extra sweeps alone


class Exchange(Observer):
    """Fits spare components to the residual instead, and keeps them if that pays.

    Args:
        lockstep: The observers that every run needs, if other processes take part in it.
    """

    def __init__(self, lockstep: Sequence[Observer]) -> None:
        self.lockstep = lockstep

    def reconsider(self, run: Run, ids: np.ndarray) -> None:
        if run.step < CHECKS[-1] and run.stopping.tol <= TAKING_OVER.tol:  # not for a rough fit
            self._exchange(run, ids)

    def after_step(self, run: Run) -> None:
        if run.step in CHECKS:
            self._exchange(run, run.ledger.running(run.ids))

    def _exchange(self, state: Run, ids: np.ndarray) -> None:
        """Again and again, for as long as it pays."""
        whole = cast(LeastSquares, state.whole).data
        least_error = torch.finfo(whole.dtype).eps ** 0.5  # that the normal equations resolve
        for _ in range(state.at.values[0].shape[-1]):
            ids = state.short_of_target(ids[state.ledger.figure[ids] > least_error])
            if not len(ids):
                return
            problem = cast(LeastSquares, state.problem)
            values = state.at.values
            error = state.on_device(state.ledger.figure[state.ids] * np.isin(state.ids, ids))
            spare = whole.common(spare_components(values[: len(whole.shape)], error))
            tried = spare.any(-1).cpu()
            if not tried.any():
                return
            starts = None if problem.data.by_start else tried.nonzero()[:, 0].unique().numpy()
            attempt = partial(self._attempt, state.step)
            values = tuple(by_waves(attempt, problem, [*values, spare], values, starts))
            objective = whole.common(state.method.objective(problem, Iterate(values)))
            ids = adopt(state, tried, values, objective, LEAST_GAIN)

    def _attempt(
        self, step: int, problem: LeastSquares, tensors: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """The new values. `tensors` are the old ones, followed by the mask of spare components."""
        *values, spare = tensors
        modes = problem.modes.free
        held = own_shares(values[: len(modes)]) > APART
        for mode in modes:
            values[mode] = values[mode].masked_fill(spare.unsqueeze(-2), 0)
        blocks = blocks_of(problem, partial(_HoldingBound, held=held))
        end = run_blocks(problem, values, blocks, TAKING_OVER, self.lockstep, shrink=False)
        fitted = end.uninterrupted().values
        turn = spare.cumsum(-1) * spare
        for k in range(1, int(turn.max()) + 1):
            fitted, _ = regrown(problem, fitted, turn == k, step, self.lockstep)
        return fitted


class _HoldingBound(RidgedBound):
    """With so large a proximal weight on the `held` (..., R) columns that they stay."""

    def __init__(self, update: Update, held: Tensor) -> None:
        super().__init__(update)
        if self.prox is not None and self._effort().admm:  # its one step length would stall all
            return
        columns = for_each_system(held.view(-1, held.shape[-1], 1), len(self.curvature))
        holding = HOLDING_WEIGHT * self.curvature * columns
        self.weights = self.weights + holding
        self.diagonal = self.diagonal + holding

    def _may_orthogonalize(self) -> bool:
        return False


def may_exchange(problem: LeastSquares) -> bool:
    """Whether the problem allows it.

    Under weights, no ridge would keep a new component from becoming a spike. A matrix has no such
    minima, a fixed mode ties each component to its place, and bounded sets may not hold a zero.
    """
    data, modes = problem.data, problem.modes
    is_plain = problem.name == LeastSquares.name and data.unweighted is None
    return is_plain and len(modes.free) == len(data.shape) > 2 and bool(modes.carriers)
