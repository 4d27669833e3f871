"""Each member's progress, kept on the host, and the rules that end its run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._boundary import _arguments

STATUS = ("running", "converged", "max_iter", "non_finite", "interrupted", "stopped")
RUNNING, CONVERGED, MAX_ITER, NON_FINITE, INTERRUPTED, STOPPED = range(len(STATUS))

DEFAULT_TOL = 1e-8
# Under extrapolation a step may be undone, or overshoot to the same height, far from a minimum.
EXTRAPOLATED_PATIENCE = 3
# A decrease must be this many times the rounding error of the loss to be believed.
ROUNDING_MARGIN = 4
# The relative accuracy of the loss that is kept up when no tolerance asks for more.
LEAST_ACCURACY = 1e-3
# The count of stalls that lets one step pass: an accurate loss cannot be compared with a fast one.
JUST_SHARPENED = -1


@dataclass
class Reading:
    """What the driver reads of some members after a step."""

    objective: np.ndarray
    value: np.ndarray
    """The figure that users follow."""
    rounding: np.ndarray | None
    """How far the objective may be off, where it comes from a formula that cancels."""
    eps: float
    pace: float
    """The least `lr` other than 0, up to 1: a short step says little about convergence."""

    def of(self, members: np.ndarray) -> "Reading":
        rounding = None if self.rounding is None else self.rounding[members]
        return Reading(self.objective[members], self.value[members], rounding, self.eps, self.pace)


class Stopping:
    """A member stops after `max_iter` steps, at a value of `target`, or when it stalls."""

    def __init__(self, max_iter: Any, tol: Any, target: float | None = None) -> None:
        self.max_iter = _arguments.integer("max_iter", max_iter, 0)
        self.tol = _arguments.real("tol", tol)
        self.target = target

    def stalled(self, ledger: "Ledger", ids: np.ndarray, now: Reading) -> np.ndarray:
        """Whether the step changed the objective by no more than `tol` times its size."""
        decrease = ledger.objective[ids] - now.objective
        decrease, size = decrease / now.pace, np.abs(now.objective)
        if ledger.monotone:
            return decrease <= self.tol * size
        # An objective that tends to 0 never settles relative to itself, hence the floor. A poor
        # start says nothing of the scale of the minimum, so it cannot end a descent any sooner.
        first = np.abs(ledger.history[0][ids])
        floor = max(self.tol, 100 * now.eps) * np.where(decrease > 0, first.clip(max=1), first)
        return np.abs(decrease) <= max(self.tol, now.eps) * np.maximum(size, floor)


class Ledger:
    """Flat arrays over all members. `monotone` says that only rounding can raise the objective."""

    def __init__(self, size: int, stopping: Stopping, monotone: bool, extrapolated: bool) -> None:
        self.stopping = stopping
        self.monotone = monotone
        self.patience = EXTRAPOLATED_PATIENCE if extrapolated else 1
        self.status = np.full(size, RUNNING, dtype=np.int8)
        self.n_iter = np.zeros(size, dtype=np.int64)
        self.objective = np.full(size, np.inf)
        self.value = np.full(size, np.inf)
        self.stalls = np.zeros(size, dtype=np.int64)
        self.sharp = np.zeros(size, dtype=bool)
        """The members whose loss is computed the slow, accurate way."""
        self.history: list[np.ndarray] = []

    def begin(self, ids: np.ndarray, now: Reading) -> None:
        self.objective[ids], self.value[ids] = now.objective, now.value

    def record(self, ids: np.ndarray, step: int, now: Reading) -> np.ndarray | None:
        """Enter step number `step` (from 1) of these running members.

        Returns None if all go on as they are. If any has stopped or now needs the accurate loss,
        it returns the members that have to undo the step, which may be none.
        """
        sound = np.isfinite(now.objective)
        if not sound.all():
            self.status[ids[~sound]] = NON_FINITE
            undo = self.record(ids[sound], step, now.of(sound))
            return ids[~sound] if undo is None else np.append(undo, ids[~sound])
        if step > len(self.history):
            self.history.append(np.zeros(len(self.status)))

        tol, target = self.stopping.tol, self.stopping.target
        before, stalls = self.objective[ids], self.stalls[ids]
        highest, blurred, trusted = now.value, np.zeros(len(ids), dtype=bool), True
        stalled = self.stopping.stalled(self, ids, now) if tol and now.pace else blurred
        if now.rounding is not None:
            trusted = self.sharp[ids]
            rounding = np.where(trusted, 0, now.rounding)
            if (coarse := rounding > (tol or LEAST_ACCURACY) * now.objective).any():
                decrease = before - now.objective
                blurred = coarse & (
                    (decrease != 0) & (decrease < ROUNDING_MARGIN * rounding)
                    | stalled & (stalls + 1 >= self.patience)
                    | (LEAST_ACCURACY * now.objective < rounding)
                )
            if target is not None:
                highest = now.value * (1 + rounding / np.maximum(now.objective, 1e-300))
        # A step that cannot rise but did was all rounding, and nearly singular equations make
        # that as large as √eps. No later step would do better.
        rose = stalled & trusted & self.monotone & (now.objective > before) & (stalls >= 0)
        stalls = (stalls + 1) * (stalled & ~blurred)
        done = (stalls >= self.patience) | rose
        if target is not None:
            done |= (highest <= target) & ~blurred

        self.stalls[ids], self.n_iter[ids] = stalls, step
        self.objective[ids] = np.where(rose, before, now.objective)
        self.history[step - 1][ids] = self.value[ids] = np.where(rose, self.value[ids], now.value)
        if not (done | blurred).any():
            return None
        self.status[ids[done]] = CONVERGED
        self.sharp[ids[blurred]] = True
        self.stalls[ids[blurred & ~done]] = JUST_SHARPENED
        return ids[rose]

    def end(self, status: int, ids: np.ndarray | slice = slice(None)) -> None:
        """Give this status to those of the members that are still running."""
        self.status[ids] = np.where(self.status[ids] == RUNNING, status, self.status[ids])

    def padded_history(self) -> np.ndarray:
        """(members, steps). A member that has stopped repeats its last value."""
        steps = int(self.n_iter.max())
        history = np.array(self.history[:steps]).reshape(steps, len(self.status)).T
        return np.where(np.arange(steps) < self.n_iter[:, None], history, self.value[:, None])
