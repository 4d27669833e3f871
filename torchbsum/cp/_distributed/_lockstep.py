"""The driver's run on several ranks, which take their steps together and stop together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._boundary._stored import checksum
from ...core._result import Result
from ...core._run._ledger import RUNNING, STOPPED, Reading
from ...core._run._loop import Run
from ...core._run._members import waves
from ...core._run._team import Team
from .._checkpoint import _Run as CheckpointedRun


class TeamRun(Run):
    """A callback's stop, a Ctrl-C or an error on one rank reaches all of them in the same step."""

    def __init__(self, *args: Any, team: Team, **options: Any) -> None:
        super().__init__(*args, **options)
        self.team = team

    def _announce(self) -> None:
        team = self.team
        try:
            super()._announce()
        except KeyboardInterrupt:
            team.interrupted = True
        stopped, interrupted = team.vote(
            int((self.ledger.status == STOPPED).any()), int(team.interrupted)
        )
        if stopped:
            self.ledger.end(STOPPED)
            self._running = np.zeros_like(self._running)
        elif interrupted:
            raise KeyboardInterrupt


class ShardedRun(TeamRun):
    """Every rank runs every start, and decides from the same numbers what to do next."""

    def __init__(self, *args: Any, team: Team, wave: tuple[int, ...], **options: Any) -> None:
        least = [-size for size in team.vote(*(-size for size in wave))]
        super().__init__(*args, team=team, wave=least, **options)

    def _run_wave(self) -> None:
        self.team.vote()
        self.team.in_step = True
        try:
            super()._run_wave()
        except KeyboardInterrupt:
            if self.team.in_step:  # not the one that all ranks have agreed on
                raise RuntimeError("this rank alone was interrupted, inside a step") from None
            raise
        self.team.in_step = False

    def _announce(self) -> None:
        self.team.in_step = False
        super()._announce()
        self.team.in_step = True

    def _read(self, objective: Tensor) -> Reading:
        """Where ranks have rounded differently, as unlike processors do, the first one's holds."""
        team, point, memory = self.team, self.point, self.opt._memory
        reading = super()._read(objective)
        rows = [reading.objective, reading.value, reading.rounding]
        table = torch.from_numpy(np.stack(rows))  # type: ignore[arg-type]
        state = [*point.values, *memory.values()]
        mark = checksum([table, *state])
        highest, minus_lowest = team.vote(mark, -mark)
        if highest == -minus_lowest:
            return reading
        table, loss, *state = team.first([table, point.loss(), *state])
        point.restore(state[: len(point.values)])
        point.assume_loss(loss)
        memory.update(zip(list(memory), state[len(point.values) :], strict=True))
        reading.objective, reading.value, reading.rounding = table.numpy()
        return reading


class CheckpointedShardedRun(ShardedRun, CheckpointedRun):
    """All ranks have the same state, so the first saves it for all."""

    def _flush(self) -> None:
        if self.team.position == 0:
            super()._flush()


class ReplicatedRun(TeamRun):
    """Every rank runs some of the starts. One that has finished stays to hear of the others."""

    def __init__(self, *args: Any, team: Team, wave: tuple[int, ...], **options: Any) -> None:
        super().__init__(*args, team=team, wave=wave, **options)
        starts, *tensors = self.members.batch
        own = np.array_split(np.arange(starts), team.size)[team.position]
        self.own = np.isin(np.arange(starts), own).repeat(np.prod(tensors, dtype=int))
        self._running = np.zeros(0, dtype=bool)
        if len(own):
            self.waves = [(own[first], *rest) for first, *rest in waves((len(own), *tensors), wave)]

    def _run_wave(self) -> None:
        if self._is_busy():
            super()._run_wave()
        while not self._is_busy() and (self.ledger.status != STOPPED).all() and self._hear(0):
            super()._announce()

    def _announce(self) -> None:
        self._hear(self.step)
        super()._announce()

    def _is_busy(self) -> bool:
        return bool((self.ledger.status[self.own] == RUNNING).any())

    def _hear(self, step: int) -> bool:
        """Learn how the others' starts stand, and whether any rank has taken a step."""
        (latest,) = self.team.vote(step)
        self.step = step or latest
        self.ledger.status[:], self.ledger.value[:] = self._pooled(
            self.ledger.status, self.ledger.value
        )
        return latest > 0

    def _pooled(self, *rows: np.ndarray) -> np.ndarray:
        """Arrays over all members, with each member's entries from the rank that runs it."""
        return self.team.sum(torch.from_numpy(np.where(self.own, np.stack(rows), 0.0))).numpy()

    def _result(self) -> Result:
        ledger = self.ledger
        (steps,) = self.team.vote(len(ledger.history))
        history = ledger.history + [ledger.value] * (steps - len(ledger.history))
        fields: tuple[np.ndarray, ...] = (
            ledger.status,
            ledger.n_iter,
            ledger.objective,
            ledger.value,
        )
        pooled = self._pooled(*fields, *history)
        for field, row in zip(fields, pooled, strict=False):
            field[:] = row
        ledger.history = list(pooled[len(fields) :])
        for whole in self.members.store:
            others = torch.from_numpy(~self.own).view(*self.members.batch, 1, 1)
            whole.copy_(self.team.sum(whole.masked_fill(others.to(whole.device), 0)))
        return super()._result()
