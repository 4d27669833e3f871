"""Default calls on real data with hidden entries, beside TensorLy's and the mean.

Some cases need public files in the folder that TORCHBSUM_DATA names: see docs/performance.md.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorly
from sklearn.datasets import load_digits, load_sample_image
from tensorly import datasets
from tensorly.decomposition import parafac

from torchbsum import cp

from . import tensors

Hiding = Callable[[tuple[int, ...], np.random.Generator], np.ndarray]
"""Gives the entries that stay observed."""


def entries(share: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.random(shape) >= share


def fibres(share: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Along the last mode."""
    return np.broadcast_to(entries(share, (*shape[:-1], 1), rng), shape)


def skewed(share: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """In every mode, a slice's chance follows a power law."""
    laws = (rng.permutation(np.arange(1.0, rows + 1) ** -0.7) for rows in shape)
    keys = rng.random(shape) / math.prod(np.ix_(*laws))
    return keys < np.quantile(keys, 1 - share)


def photo(name: str) -> np.ndarray:
    return load_sample_image(name)[::5, ::5] / 255


def pines() -> np.ndarray:
    return tensors.indian_pines()[::5, ::5, ::8]


def kinetic() -> np.ndarray:
    return tensors.kinetic_with_holes()[::2, :, :, ::2]


CASES: list[tuple[str, Callable[[], np.ndarray | None], int, str, Hiding]] = [
    ("a photo", partial(photo, "china.jpg"), 16, "half of the pixels", partial(fibres, 0.5)),
    ("a photo", partial(photo, "flower.jpg"), 10, "80%", partial(entries, 0.8)),
    ("Indian Pines, thinned", pines, 12, "half of the pixels", partial(fibres, 0.5)),
    ("COVID-19", tensors.covid, 6, "30%", partial(entries, 0.3)),
    ("COVID-19", tensors.covid, 5, "60%, skewed", partial(skewed, 0.6)),
    ("COVID-19", tensors.covid, 4, "40% of the fibres", partial(fibres, 0.4)),
    ("IL-2", lambda: datasets.load_IL2data().tensor, 4, "80%", partial(entries, 0.8)),
    ("kinetic, thinned", kinetic, 4, "90%, skewed", partial(skewed, 0.9)),
    ("600 digits", lambda: load_digits().images[:600], 8, "half", partial(entries, 0.5)),
    ("sugar", tensors.sugar, 3, "half of the fibres", partial(fibres, 0.5)),
    ("sugar", tensors.sugar, 5, "80%, skewed", partial(skewed, 0.8)),
    ("parking", tensors.parking, 10, "40% of the days", partial(fibres, 0.4)),
    ("metro", tensors.metro, 10, "90%, skewed", partial(skewed, 0.9)),
]
CONTENDERS: dict[str, Callable[..., Any]] = {
    "ours": lambda x, rank, seen, seed: cp.decompose(x, rank, mask=seen, seed=seed).numpy(),
    "TensorLy": lambda x, rank, seen, seed: parafac(x, rank, mask=seen * 1.0, random_state=seed),
}


def trial(x: np.ndarray, rank: int, hiding: Hiding, seed: int) -> list[float]:
    """The errors of the mean and the contenders on the hidden entries, and then their times."""
    known = ~np.isnan(x)
    seen = hiding(x.shape, np.random.default_rng(1000 + seed)) & known
    models, times = [x[seen].mean()], []
    for fit in CONTENDERS.values():
        start = time.perf_counter()
        found = fit(np.where(seen, x, 0), rank, seen, seed)
        times.append(time.perf_counter() - start)
        models.append(tensorly.cp_to_tensor(found))
    return [*(np.sqrt(np.mean((model - x)[known & ~seen] ** 2)) for model in models), *times]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.completion", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    print("| data, rank | hidden | the mean | ours | TensorLy | our time | its time |")
    print("| --- " * 7 + "|")
    for name, load, rank, hidden, hiding in CASES:
        if (x := load()) is None:
            continue
        *errors, ours, theirs = np.median([trial(x, rank, hiding, s) for s in seeds], axis=0)
        cells = [*(f"{error:.4g}" for error in errors), f"{ours:.2f} s", f"{theirs:.2f} s"]
        print(f"| {name}, {rank} | {hidden} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
