"""The one loop that steps an optimizer until each member stops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._boundary import _arguments
from .._batch import choose
from .._closure._problem import Closure
from .._optimizer import BlockOptimizer
from .._result import Progress, Result, asks_to_stop
from ._ledger import (
    DEFAULT_TOL,
    INTERRUPTED,
    JUST_SHARPENED,
    MAX_ITER,
    RUNNING,
    STOPPED,
    Ledger,
    Reading,
    Stopping,
)
from ._members import Index, Members, Select, take, waves
from ._progress import Bar

Callback = Callable[[Progress], Any]


class Run:
    """One run of an optimizer. It reads the device once a step; all else happens on the host.

    Args:
        select: Told which members the parameters hold. Without it, none are dropped.
        wave: The most members to hold at once along each batch axis.
        report: Whether history, target and callback follow the figure that the closure's model
            reports, instead of the objective.
        reload: Whether other code may change the parameters or the loss between steps.
    """

    def __init__(
        self,
        opt: BlockOptimizer,
        closure: Closure,
        stopping: Stopping,
        *,
        bar: Bar,
        callback: Callback | None = None,
        select: Select | None = None,
        wave: Sequence[int] | None = None,
        report: bool = False,
        reload: bool = False,
    ) -> None:
        _arguments.function("callback", callback)
        self.opt, self.bar, self.callback = opt, bar, callback
        self.report, self.reload = report, reload
        self.point = opt._point(closure)
        owned = self.point.owner.parameters() if self.point.owner else ()
        params = list(dict.fromkeys([*self.point.params, *owned]))
        self.members = Members(params, opt._batch_dims, select)
        self.waves = list(waves(self.members.batch, wave))
        monotone = self.point.owner is not None and (report or _is_built_in(opt))
        self.ledger = Ledger(self.point.batch.numel(), stopping, monotone, opt._extrapolate)
        self.first_step = opt._steps
        self.dtype = self.point.params[0].real.dtype
        self.wave = 0
        self.step = 0
        """The steps taken in this wave."""
        self.index: Index = self.waves[0]

    @torch.no_grad()
    def finish(self) -> Result:
        try:
            self.opt._held = self.point
            self.point.open()
            while self.wave < len(self.waves) and (self.ledger.status == RUNNING).any():
                self._run_wave()
                self.wave, self.step = self.wave + 1, 0
        except KeyboardInterrupt:
            self.ledger.end(INTERRUPTED)
        finally:
            self.opt._held = None
            self.point.close()
            self.members.release()
            if self.members.narrowed:
                self.opt._memory = {}
            if self.point.owner is not None:
                self.point.owner._sharpen(None)
            self.bar.close()
        return self._result()

    def _run_wave(self) -> None:
        ledger, point, max_iter = self.ledger, self.point, self.ledger.stopping.max_iter
        opt = self.opt
        unobserved = self.report and not opt._optimizer_step_pre_hooks  # the optimizer is our own
        if self.step == 0:
            self._begin_wave()
        while self.step < max_iter and self._running.any():
            before = list(point.values)
            now = self._read(opt._step(point) if unobserved else opt.step(point.closure))
            self.step += 1
            if point.active is not None:
                now = now.of(self._running)
            undo = ledger.record(self._ids[self._running], self.step, now)
            if undo is not None and len(undo):
                back, loss = self._on_device(np.isin(self._ids, undo)), point.loss()
                point.restore(choose(back, before, point.values))
                point.assume_loss(loss)  # wrong only for members that have stopped
            self.members.frame = (self.index, list(point.values))
            if undo is not None:
                self._regroup()
            self._announce()
        ledger.end(MAX_ITER, self._ids)

    def _begin_wave(self) -> None:
        if self.wave > 0:
            self.opt._steps, self.opt._memory = self.first_step, {}
        self.index = self.waves[self.wave]
        self._hold()
        self._freeze()
        self.point.make_feasible()
        self.members.frame = (self.index, list(self.point.values))
        self.ledger.begin(self._ids, self._read(self.point.objective()))

    def _regroup(self) -> None:
        """Stop spending on the members that have finished."""
        self._running = self.ledger.status[self._ids] == RUNNING
        if not self._running.any():
            return
        keep = self.members.worth_keeping(self.index, self._running)
        if keep is not None:
            loss = self.point.known_loss()
            self.index = tuple(old[kept] for old, kept in zip(self.index, keep, strict=True))
            self._hold()
            self.opt._memory = {key: take(value, keep) for key, value in self.opt._memory.items()}
            if loss is not None:
                self.point.assume_loss(take(loss, keep))
        self._freeze()

    def _hold(self) -> None:
        self.members.hold(self.index)
        self.point.reload()
        self._ids = self.members.ids(self.index)

    def _freeze(self) -> None:
        """Tell the point which of its members may move, and which need the accurate loss."""
        point = self.point
        point.failed = None
        self._running = self.ledger.status[self._ids] == RUNNING
        point.active = None if self._running.all() else self._on_device(self._running)
        if point.owner is not None:
            sharp = self.ledger.sharp[self._ids] & self._running
            point.owner._sharpen(sharp.reshape(point.batch) if sharp.any() else None)
            if (self.ledger.stalls[self._ids] == JUST_SHARPENED).any():
                point.forget_loss()

    def _read(self, objective: Tensor) -> Reading:
        owner, rows, rounding = self.point.owner, [objective, objective], None
        if owner is not None:
            if self.report:
                rows[1] = owner._report(self.point.loss())
            if (rounding := owner._rounding()) is not None:
                rows.append(rounding)
        if (choice := self.point.choice) is not None:
            rows.append(choice.best)
        self.dtype = objective.dtype
        table = torch.stack(rows).to("cpu", torch.float64).numpy().reshape(len(rows), -1)
        if choice is not None:
            self.point.settle(np.unique(table[-1]).astype(int))
        eps = torch.finfo(objective.dtype).eps
        lrs = (float(group["lr"]) for group in self.opt.param_groups)
        pace = min(1.0, min(filter(None, lrs), default=0.0))
        return Reading(table[0], table[1], None if rounding is None else table[2], eps, pace)

    def _announce(self) -> None:
        ledger, max_iter = self.ledger, self.ledger.stopping.max_iter
        running = ledger.status == RUNNING
        done, total = self.wave * max_iter + self.step, len(self.waves) * max_iter
        self.bar.update(done, total, ledger.value, int(running.sum()))
        if self.callback is not None:
            batch = self.members.batch
            value = torch.tensor(ledger.value, dtype=self.dtype, device="cpu").view(batch)
            with torch.enable_grad():
                stop = self.callback(
                    Progress(self.step, value, torch.from_numpy(running).view(batch))
                )
            if asks_to_stop(stop):
                ledger.end(STOPPED)
                self._running = np.zeros_like(self._running)
        if self.reload:
            self.point.reload()
            self.members.frame = (self.index, list(self.point.values))

    def _on_device(self, mask: np.ndarray) -> Tensor:
        return torch.from_numpy(mask).view(self.point.batch).to(self.point.params[0].device)

    def _result(self) -> Result:
        ledger, batch, device = self.ledger, self.members.batch, self.point.params[0].device

        def field(array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
            return torch.tensor(array, dtype=dtype, device=device).reshape(batch + array.shape[1:])

        return Result(
            history=field(ledger.padded_history(), self.dtype),
            n_iter=field(ledger.n_iter),
            _codes=field(ledger.status),
            objective=field(ledger.objective, self.dtype),
        )


def _is_built_in(opt: BlockOptimizer) -> bool:
    """Whether every block takes at most the full step of a built-in model's surrogate."""
    return all(opt._surrogate(entry)._problem is not None for entry in opt._entries) and all(
        group["lr"] <= 1 for group in opt.param_groups
    )


def minimize(
    opt: BlockOptimizer,
    closure: Closure,
    *,
    max_iter: int = 1000,
    tol: float | None = DEFAULT_TOL,
    callback: Callback | None = None,
    progress: bool | None = None,
    shrink: bool | Callable[..., Any] | None = None,
) -> Result:
    """Step `opt` until every batch member has stopped, and leave the result in the parameters.

    A member that has stopped no longer moves. One that turns NaN or infinite goes back to its
    last finite point. Ctrl-C returns the result so far, with the status "interrupted".

    Args:
        closure: As for `BlockOptimizer.step`. It must be the same function at every call.
        max_iter: The most steps that a member takes.
        tol: A member has converged when a step changes its objective by at most `tol` times the
            objective's size (three steps in a row, under extrapolation). 0 turns the test off.
        callback: Called after each step with an object that has `step`, `value` (the objective
            of every member) and `running`. Return True to stop.
        progress: Whether to show a bar. By default, only on long runs in a terminal or notebook.
        shrink: Whether to cut finished members out of the parameters while the others go on, so
            that they cost nothing. Pass True if the closure and the surrogates work for any
            number of members. If they use data per member, pass a function: it receives the
            positions that remain, one tensor per batch axis, and all of them again at the end.
            By default, on for the `loss` of a built-in model, unless there is a callback.
    """
    if not isinstance(opt, BlockOptimizer):
        raise TypeError(f"opt must be a BlockOptimizer, got {type(opt).__name__}")
    hooks = opt._optimizer_step_pre_hooks or opt._optimizer_step_post_hooks
    observed = callback is not None or bool(hooks)
    stopping, bar = Stopping(max_iter, DEFAULT_TOL if tol is None else tol), Bar(progress)
    select = _selector(opt, closure, shrink, observed)
    run = Run(opt, closure, stopping, bar=bar, callback=callback, select=select, reload=observed)
    return run.finish()


def _selector(opt: BlockOptimizer, closure: Closure, shrink: Any, observed: bool) -> Select | None:
    owner = opt._point(closure).owner
    if shrink is None:
        shrink = owner is not None and not observed and _is_built_in(opt)
    if not (callable(shrink) or _arguments.flag("shrink", shrink)) or opt._batch_dims == 0:
        return None
    first = opt._params[0]
    everyone = tuple(torch.arange(n, device="cpu") for n in first.shape[: opt._batch_dims])

    def select(index: tuple[Tensor, ...] | None) -> None:
        if owner is not None:
            owner._select(index)
        if callable(shrink):
            shrink(*(positions.to(first.device) for positions in index or everyone))

    return select
