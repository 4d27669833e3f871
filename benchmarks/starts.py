"""The default method against our own ALS: from the same starts, how many end at the best fit."""

import functools
from collections.abc import Iterator

import torch
from tensorly import datasets

from torchbsum import cp

from .peers import low_rank
from .timing import Row, medians

NEAR = 1e-4  # an error within this share of the lowest is the same fit
LOOSELY_NEAR = 1e-3  # what the ridge may give up


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    problems = {
        "independent factors, rank 8": (low_rank((30, 30, 30), 8, noise=0.5), 8),
        "collinear factors, rank 5": (low_rank((30, 30, 30), 5, noise=0.01, shift=3), 5),
        "rank 4 fitted with rank 6": (low_rank((25, 25, 25), 4, noise=0.05), 6),
        "order 4, rank 6": (low_rank((10, 10, 10, 10), 6, noise=0.05, shift=1), 6),
        "COVID-19, rank 5": (datasets.load_covid19_serology().tensor, 5),
        "kinetic, rank 4": (datasets.load_kinetic().tensor, 4),
        "IL-2, rank 3": (datasets.load_IL2data().tensor, 3),
    }
    n_starts = 8 if quick else 64
    for name, (x, rank) in list(problems.items())[: 2 if quick else None]:
        fit = functools.partial(cp.decompose, x, rank, n_starts=n_starts, seed=0, device=device)
        calls = {"ours": fit, "als": functools.partial(fit, method="als")}
        ours, als = (call().starts for call in calls.values())
        best = min(ours.error.min(), als.error.min())
        times = medians(calls, 1, warm_up=False)
        note = "; ".join(
            f"{label}: {int((starts.error <= best * (1 + NEAR)).sum())} at the best fit, "
            f"{int((starts.error <= best * (1 + LOOSELY_NEAR)).sum())} within 0.1%, "
            f"median {int(starts.n_iter.median())} sweeps"
            for label, starts in (("default", ours), ("ALS", als))
        )
        yield Row(f"{n_starts} starts, {name}", times["ours"], times["als"], "our ALS", note=note)
