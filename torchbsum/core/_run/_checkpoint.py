"""A run that saves its state as it goes, and can take it up again."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._boundary._stored import moved
from .._closure._block import Memory
from .._result import Result
from ._ledger import MAX_ITER, RUNNING
from ._loop import Run
from ._members import Index, take, waves

# The pause between saves is the run's age, within these bounds: a short run has something to
# resume at once, and a long one loses at most a minute.
LEAST_PAUSE_SECONDS = 1.0
MOST_PAUSE_SECONDS = 60.0
WORK_PER_SAVE = 20  # on a slow disk the pause grows, so that saving takes a twentieth of the time

State = dict[str, Any]


class Wave(NamedTuple):
    """Where a wave stands between two steps. One that has not begun has only `members`."""

    members: Index
    step: int = 0
    values: Sequence[Tensor] = ()
    memory: Memory | None = None
    loss: Tensor | None = None
    shared: Any = None
    """The model's note of the work that the next step takes over from the last."""

    def cut(self, size: Sequence[int] | None) -> Iterator["Wave"]:
        """As waves of at most `size`."""
        for keep in waves([len(positions) for positions in self.members], size):
            yield self._replace(
                members=tuple(old[kept] for old, kept in zip(self.members, keep, strict=True)),
                values=[take(value, keep) for value in self.values],
                memory={key: take(value, keep) for key, value in (self.memory or {}).items()},
                loss=None if self.loss is None else take(self.loss, keep),
            )


class ResumableRun(Run):
    """Hands its state to `save`: before the first step, from time to time, and however it ends.

    The state is that after the last whole step, without the verdicts "max_iter", "interrupted"
    and "stopped". A run that `resume`s it takes the very steps that an unbroken run would.
    """

    def __init__(self, *args: Any, save: Callable[[State], None], **options: Any) -> None:
        super().__init__(*args, **options)
        self._save, self._size = save, options.get("wave")
        self._waves = [Wave(index) for index in self.waves]
        self._unsaved: tuple[dict[str, np.ndarray], list[Wave]] | None = None
        self._born = self._due = time.monotonic()

    @torch.no_grad()
    def resume(self, state: State) -> None:
        """Waves that are larger than this run's are cut, which changes only the rounding."""
        ledger, members = self.ledger, self.members
        for name, array in state["ledger"].items():
            setattr(ledger, name, array.numpy())
        ledger.status[ledger.status == MAX_ITER] = RUNNING
        ledger.history = list(state["history"].numpy())
        for whole, saved in zip(members.store, state["parameters"], strict=True):
            whole.copy_(saved)
        self._waves = []
        for saved in state["waves"]:
            index = tuple(positions.numpy() for positions in saved["members"])
            wave = Wave(**moved(saved, members.store[0].device) | {"members": index})
            members.frame = (index, wave.values)
            members.save()
            self._waves += wave.cut(self._size)
        self.waves = [wave.members for wave in self._waves]
        self._due += LEAST_PAUSE_SECONDS

    def finish(self) -> Result:
        try:
            return super().finish()
        finally:
            self._flush()
            self._waves = []

    def _shared(self) -> Any:
        """Plain values from which `_share` can redo the work that the next step takes over."""
        return None

    def _share(self, shared: Any) -> None:
        pass

    def _run_wave(self) -> None:
        wave = self._waves[self.wave]
        ids = self.members.ids(wave.members)
        spent = wave.step >= self.ledger.stopping.max_iter
        if wave.values and (spent or not (self.ledger.status[ids] == RUNNING).any()):
            self.ledger.end(MAX_ITER, ids)
        else:
            super()._run_wave()

    def _begin_wave(self) -> None:
        wave = self._waves[self.wave]
        if not wave.values:
            super()._begin_wave()
            if self.ledger.stopping.max_iter:
                self._mark()
            return
        self.index, self.step = wave.members, wave.step
        self.opt._steps, self.opt._memory = self.first_step + wave.step, dict(wave.memory or {})
        self._hold()
        self.point.restore(wave.values)  # for their strides, on which rounding depends
        self._freeze()
        self.members.frame = (self.index, wave.values)
        if wave.loss is not None:
            self.point.assume_loss(wave.loss)
        self._share(wave.shared)

    def _announce(self) -> None:
        self._mark()
        super()._announce()

    def _mark(self) -> None:
        """Note the state. That copies no tensor, since none of these is ever changed in place."""
        point, memory = self.point, dict(self.opt._memory)
        self._waves[self.wave] = Wave(
            self.index, self.step, list(point.values), memory, point.known_loss(), self._shared()
        )
        arrays = {k: a.copy() for k, a in vars(self.ledger).items() if isinstance(a, np.ndarray)}
        self._unsaved = (arrays, list(self._waves))
        if (before := time.monotonic()) >= self._due:
            self._flush()
            now = time.monotonic()
            pause = min(max(now - self._born, LEAST_PAUSE_SECONDS), MOST_PAUSE_SECONDS)
            self._due = now + max(pause, WORK_PER_SAVE * (now - before))

    def _flush(self) -> None:
        if self._unsaved is None:
            return
        arrays, marked = self._unsaved
        history = np.array(self.ledger.history[: arrays["n_iter"].max()])
        self._save(
            {
                "ledger": {name: torch.from_numpy(array) for name, array in arrays.items()},
                "history": torch.from_numpy(history),
                "parameters": self.members.store,  # right for the members that no wave has in hand
                "waves": [
                    wave._asdict() | {"members": [torch.from_numpy(i) for i in wave.members]}
                    for wave in marked
                ],
            }
        )
        self._unsaved = None
