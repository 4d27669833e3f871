"""A sweep under the default memory limit, against the same sweep with ample memory."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbsum import cp

from .memory import peak_bytes
from .timing import Row, clock, interleave

AMPLE = "12GB"
SKIPPED, TIMED = 1, 2  # sweeps


class Case(NamedTuple):
    shape: tuple[int, ...]
    rank: int
    starts: int = 1
    dtype: torch.dtype = torch.float32
    missing: float = 0.0


GRID = [
    *(Case((n,) * 3, rank) for n in (300, 400, 500, 600) for rank in (10, 32, 50)),
    Case((400,) * 3, 20, dtype=torch.float64),
    Case((400,) * 3, 12, starts=8),
    Case((500,) * 3, 20, starts=4),
    Case((400,) * 3, 10, missing=0.3),
    Case((100,) * 4, 16),
    Case((40,) * 5, 16),
    Case((12, 3000, 3000), 20),
    Case((2000, 2000, 30), 32),
    Case((200, 5000, 100), 32),
]


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    for case in GRID[:2] if quick else GRID:
        x = torch.rand(case.shape, dtype=case.dtype, generator=torch.Generator().manual_seed(0))
        if case.missing:
            x[x < case.missing] = torch.nan
        x = x.to(device)
        by_limit = {"default": None, "ample": AMPLE}
        measures = {name: partial(sweep, x, case, limit) for name, limit in by_limit.items()}
        peak = peak_bytes(measures["default"], str(device))
        times = interleave(measures, 1 if quick else 3, warm_up=False)
        work = f"{case.shape}, rank {case.rank}, {case.starts} starts, {case.missing:.0%} missing"
        note = f"{times['default'] / times['ample']:.2f}× as long, in {peak / x.nbytes:.0%} of x"
        yield Row(work, times["default"], times["ample"], "ample memory", note)


def sweep(x: torch.Tensor, case: Case, limit: str | None) -> float:
    """The seconds of one for all starts. ALS takes every sweep on the tensor itself."""
    marks: list[float] = []
    options: dict[str, Any] = {"n_starts": case.starts, "seed": 0, "memory_limit": limit}
    options |= {"method": "als", "tol": 0, "max_iter": SKIPPED + TIMED}
    cp.decompose(x, case.rank, callback=lambda _: marks.append(clock()), **options)
    return float(np.diff(np.reshape(marks, (-1, SKIPPED + TIMED))).sum()) / TIMED
