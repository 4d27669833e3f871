"""The plain call on small real tensors, with and without the fused step, against TensorLy's.

Some cases need public files in the folder that TORCHBSUM_DATA names: see docs/performance.md.
"""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly
import torch
from sklearn.datasets import load_digits
from tensorly import datasets
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

from torchbsum import cp, prox

from . import tensors
from .timing import SETTLE_SECONDS, Row, clock


def cube(congruence: float | None) -> np.ndarray:
    """With Gaussian factors, or with columns that have this cosine."""
    rng = np.random.default_rng(100)
    if congruence is None:
        return tensors.noisy(list(rng.standard_normal((3, 20, 3))), 0.1, rng)
    return tensors.noisy(tensors.congruent_factors(20, 3, congruence, rng), 0.1, rng)


Case = tuple[str, Callable[[], np.ndarray | None], list[int], list[int]]
"""A name, the tensor, the ranks of plain fits, and those of non-negative ones."""

REAL: list[Case] = [
    ("COVID-19", tensors.covid, [3, 6], []),
    ("IL-2", lambda: datasets.load_IL2data().tensor, [3], [3]),
    ("digits", lambda: load_digits().images, [8], [5]),
    ("kinetic", tensors.kinetic_with_holes, [4], [4]),
    ("amino acids", tensors.amino_acids, [3], [3]),
    ("sugar", tensors.sugar, [4], [4]),
    ("bread", partial(tensors.from_file, "nway_brod.mat", "X", (10, 11, 8)), [2], []),
    ("parking", tensors.parking, [4], [8]),
]
OTHERS: list[Case] = [
    ("20³, Gaussian factors", partial(cube, None), [3], []),
    ("20³, orthogonal factors", partial(cube, 0), [3], []),
    ("metro", tensors.metro, [10], []),
    ("a ResNet-18 kernel, float32", partial(tensors.kernel, "layer2.0.conv2"), [64], []),
]


def peers(x: np.ndarray, rank: int, signed: bool) -> dict[str, Callable[[int], Any]]:
    """TensorLy's plain calls for this problem. Its HALS takes no mask."""
    holes = {"mask": 1.0 - np.isnan(x)} if np.isnan(x).any() else {}
    solvers = [non_negative_parafac, *[non_negative_parafac_hals] * (not holes)]
    filled = np.nan_to_num(x)
    return {
        f.__name__: lambda seed, f=f: f(filled, rank, random_state=seed, **holes)
        for f in (solvers if signed else [parafac])
    }


def compared(
    name: str, x: np.ndarray, rank: int, signed: bool, seeds: int, device: Any
) -> tuple[Row, float]:
    """Against the fastest peer; and that peer's time over ours on the torch step."""
    options = {"constraints": prox.NonNegative() if signed else None, "device": device}
    theirs = peers(x, rank, signed)
    calls = theirs | {
        "ours": lambda seed: cp.decompose(x, rank, seed=seed, **options),
        "torch": lambda seed: cp.decompose(x, rank, seed=seed, fused=False, **options),
    }
    times: dict[str, list[float]] = {key: [] for key in calls}
    errors: dict[str, list[float]] = {key: [] for key in calls}
    for seed, (key, call) in itertools.product(range(seeds), calls.items()):
        time.sleep(SETTLE_SECONDS)
        start = clock()
        found = call(seed)
        times[key].append(clock() - start)
        model = tensorly.cp_to_tensor(found if key in theirs else found.numpy())
        errors[key].append(np.sqrt(np.nansum((model - x) ** 2) / np.nansum(x**2)))
    seconds = {key: statistics.median(own) for key, own in times.items()}
    peer = min(theirs, key=seconds.__getitem__)
    unfused = seconds[peer] / seconds["torch"]
    ours, other = (statistics.median(errors[key]) for key in ("ours", peer))
    work = f"{name}, rank {rank}{', non-negative' * signed}"
    note = f"errors {ours:.4g} and {other:.4g}; {unfused:.2g}× on the torch step"
    return Row(work, seconds["ours"], seconds[peer], peer, note), unfused


def each(cases: list[Case], seeds: int, device: torch.device) -> Iterator[tuple[Row, float]]:
    for name, load, *ranks in cases:
        if (x := load()) is None:
            continue
        for signed, own in enumerate(ranks):
            for rank in own:
                with warnings.catch_warnings(action="ignore"):
                    found = compared(name, x, rank, bool(signed), seeds, device)
                yield found


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    seeds = 1 if quick else 5
    cp.decompose(tensors.covid(), 2, device=device)
    done = []
    for row, unfused in each(REAL[:2] if quick else REAL, seeds, device):
        done.append((row.ours, row.peer, unfused))
        yield row
    ours, peer, unfused = map(statistics.geometric_mean, zip(*done, strict=True))
    note = f"{unfused:.2g}× on the torch step"
    yield Row(f"the geometric mean of these {len(done)}", ours, peer, "TensorLy", note)
    yield from (row for row, _ in each(OTHERS[:2] if quick else OTHERS, seeds, device))
