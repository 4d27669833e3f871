"""Fitting all the ranks of a scan to one set of observed entries."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._boundary import _arguments
from ..._tensor._interface import Data, Workload
from ..._tensor._memory import budget, parse_limit, survey
from ..._tensor._open import open_data
from ...core._run._ledger import INTERRUPTED, Stopping
from ...core._run._progress import Bar
from .._checkpoint import Checkpoint
from .._collect import best_of, collect
from .._decompose import run_of
from .._fit import Fit
from .._methods import method_named
from .._model import Model
from .._modes import parse_modes
from .._starts import draw_starts, parse_init
from ._groups import group_ranks, place_starts, unpadded
from ._long_mode import shorten


class ScanJob:
    """Building it refuses at once what any of the ranks would refuse. `options` go to `Model`.

    With a `folder`, each group of ranks keeps a checkpoint there.

    Attributes:
        data: `x`, surveyed.
        wave: The workload of the largest rank.
        groups: The ranks that run together.
    """

    def __init__(
        self,
        x: Any,
        ranks: Sequence[int],
        n_starts: Any,
        init: str,
        folder: Path | None = None,
        **options: Any,
    ) -> None:
        self.x, self.folder, self.options = x, folder, options
        self.limit = parse_limit(options["memory_limit"])
        method = method_named(options["method"], None, None)
        data, _ = open_data(x, options["mask"], 0, options["device"])
        for rank in ranks:
            self.modes = parse_modes(options["constraints"], (), data, rank)
        self.init = parse_init(init, n_starts, data, (), ranks[-1], self.modes)

        work = method.workload(ranks[-1], self.init.starts, 1, self.modes.free)
        dtype, scratch = data.dtype, self.init.scratch_bytes(data, ranks[-1])
        self.data = data = survey(data, work, self.limit, scratch)
        self.wave = budget(data, work, self.limit, scratch).wave

        # The paper's methods keep their iterates, and data in extreme units their own dtype. A
        # checkpoint knows its data bit for bit, and the bits of a QR vary with the threads.
        free_to_shorten = method.relative and data.dtype == dtype and folder is None
        self.shortened = shorten(data, self.modes, self.wave) if free_to_shorten else None
        if self.shortened is not None:
            self.x = self.shortened.tensor
            data = open_data(self.x, None, 0, None)[0].surveyed(self.wave.limit)
        self.groups = group_ranks(ranks, data, self.modes, lambda *size: self._fitting(data, *size))
        self.interrupted = False

    def run(self, stopping: Callable[[Model], Stopping], bar: Bar, label: str) -> dict[int, Fit]:
        """The best fit of each rank, up to the group in which Ctrl-C was pressed."""
        fits: dict[int, Fit] = {}
        for ranks in self.groups:
            span = f"ranks {ranks[0]}-{ranks[-1]}" if len(ranks) > 1 else f"rank {ranks[0]}"
            name = f"{label} {span}"
            bar.label = f"{name}, error"
            try:
                fits |= self._run_group(ranks, stopping, bar, name)
            except KeyboardInterrupt:  # before or after the driver's loop
                if not fits:
                    raise
            self.interrupted = any(r not in fits or was_interrupted(fits[r]) for r in ranks)
            if self.interrupted:
                break
        return fits

    def _run_group(
        self, ranks: Sequence[int], stopping: Callable[[Model], Stopping], bar: Bar, name: str
    ) -> dict[int, Fit]:
        model = Model(self.x, ranks[-1], n_starts=len(ranks) * self.init.starts, **self.options)

        def draw(rank: int) -> list[Tensor]:
            rng = _arguments.generator(self.options["seed"])
            return draw_starts(self.init, model._whole, rank, self.modes, rng)

        place_starts(model, ranks, draw)
        rule, file = stopping(model), None
        if self.folder is not None:
            call = {key: self.options[key] for key in ("method", "seed")}
            call |= {"ranks": ranks, "init": "svd" if self.init.svd else "random", "tol": rule.tol}
            file = Checkpoint(self.folder / f"{name.replace(' ', '-')}.pt", **call)
        padded, objective = collect(model, run_of(model, rule, bar, None, file).finish())
        fits = {}
        for rank, starts, own in zip(
            ranks, unpadded(padded, ranks), objective.chunk(len(ranks)), strict=True
        ):
            if self.shortened is not None:
                starts = self.shortened.restore(starts, self.modes)
            fits[rank] = best_of(starts, own)
        return fits

    def _fitting(self, data: Data, rank: int, count: int) -> Workload | None:
        """The workload of `count` ranks padded to `rank`, if memory holds them all at once."""
        work = self.wave._replace(rank=rank, starts=count * self.init.starts)
        try:
            wave = budget(data, work, self.limit, self.init.scratch_bytes(data, rank)).wave
        except (MemoryError, ValueError):
            return None
        return wave if wave.starts == work.starts else None


def was_interrupted(fit: Fit) -> bool:
    assert fit.starts is not None
    return bool((fit.starts._codes == INTERRUPTED).any())
