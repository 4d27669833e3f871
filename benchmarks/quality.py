"""How usable the fits of default calls are, beside TensorLy's. Lower is better in every row."""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import parafac

from torchbsum import cp
from torchbsum import tensorly as drop_in

from . import tensors

Factors = list[np.ndarray]
Generator = np.random.Generator


class Trial(NamedTuple):
    x: np.ndarray
    rank: int
    measure: Callable[[Factors], float]
    observed: np.ndarray | None = None


def unseen_error(truth: np.ndarray, unseen: np.ndarray, factors: Factors) -> float:
    model = tensorly.cp_to_tensor((None, factors))
    return float(np.linalg.norm((model - truth)[unseen]) / np.linalg.norm(truth[unseen]))


def mismatch(planted: Factors, factors: Factors) -> float:
    """1 − the mean congruence of the components, paired as well as they can be."""
    unit = [[f / np.linalg.norm(f, axis=0) for f in model] for model in (planted, factors)]
    congruences = math.prod(a.T @ b for a, b in zip(*unit, strict=True))
    return float(1 - congruences[linear_sum_assignment(-congruences)].mean())


def size(factors: Factors) -> float:
    """The root of the sum of the components' squared norms, over the norm of the model."""
    products = math.prod(f.T @ f for f in factors)
    return float(np.sqrt(products.trace() / products.sum()))


def completion(x: np.ndarray, truth: np.ndarray, rank: int, observed: np.ndarray) -> Trial:
    observed = np.broadcast_to(observed, x.shape).copy()
    return Trial(x * observed, rank, partial(unseen_error, truth, ~observed), observed)


def scores(rng: Generator, rank: int, share: float, block: bool = False) -> Trial:
    """Ratings from 1 to 5, of rank 4 with their offset."""
    truth = tensors.noisy([rng.random((n, 3)) for n in (30, 25, 20)], 0, rng)
    truth = 1 + 4 * truth / truth.max()
    observed = rng.random(truth.shape) < share
    observed[:20, :15] &= not block
    return completion(truth + 0.05 * rng.standard_normal(truth.shape), truth, rank, observed)


def gaussian(rng: Generator) -> Trial:
    factors = [rng.standard_normal((n, 4)) for n in (30, 25, 20)]
    x, truth = (tensors.noisy(factors, noise, rng) for noise in (0.05, 0))
    return completion(x, truth, 4, rng.random(x.shape) < 0.1)


def covid_entries(rng: Generator) -> Trial:
    x = tensors.covid()
    return completion(x, x, 3, rng.random(x.shape) < 0.3)


def pines_pixels(rng: Generator) -> Trial:
    x = tensors.indian_pines()[::5, ::5, ::8]
    return completion(x, x, 5, rng.random((*x.shape[:2], 1)) < 0.3)


def pines_band(rng: Generator) -> Trial:
    """A diagonal band is missing from every pixel row, as scatter is from fluorescence data."""
    x = tensors.indian_pines()[::8, ::4, ::5]
    offset = np.arange(x.shape[1])[:, None] - np.arange(x.shape[2]) - rng.integers(-8, 9)
    return completion(x, x, 5, np.abs(offset) > 8)


def recovery(factors: Factors, noise: float, rng: Generator) -> Trial:
    return Trial(
        tensors.noisy(factors, noise, rng), factors[0].shape[1], partial(mismatch, factors)
    )


def collinear(rng: Generator) -> Trial:
    return recovery(tensors.congruent_factors(30, 5, 0.9, rng), 0.01, rng)


def unequal(rng: Generator) -> Trial:
    return recovery(
        [rng.standard_normal((20, 8)) * 0.8 ** np.arange(8) for _ in range(3)], 1e-3, rng
    )


def unequal_entries(rng: Generator) -> Trial:
    x, rank, *_ = unequal(rng)
    return completion(x, x, rank, rng.random(x.shape) < 0.7)


def baseline(rng: Generator) -> Trial:
    factors = [np.c_[np.full(n, 10), rng.standard_normal((n, 3))] for n in (20, 15, 10)]
    trial = recovery(factors, 1e-4, rng)
    return trial._replace(x=trial.x.astype(np.float32))


def resampled(x: Callable[[], np.ndarray], rank: int, rng: Generator) -> Trial:
    """Nine tenths of the slices, since TensorLy's default start does not depend on the seed."""
    return Trial(x()[rng.random(len(x())) < 0.9], rank, size)


CASES: dict[str, Callable[[Generator], Trial]] = {
    "unseen error: ratings, 10% observed, rank 3": partial(scores, rank=3, share=0.1),
    "unseen error: ratings, 20% observed, rank 6": partial(scores, rank=6, share=0.2),
    "unseen error: ratings, a block missing": partial(scores, rank=3, share=0.5, block=True),
    "unseen error: Gaussian factors, 10% observed": gaussian,
    "unseen error: weights that halve, 70% observed": unequal_entries,
    "unseen error: COVID-19, 30% observed, rank 3": covid_entries,
    "unseen error: Indian Pines, 30% of the pixels, rank 5": pines_pixels,
    "unseen error: Indian Pines, a band missing, rank 5": pines_band,
    "factor mismatch: congruence 0.9": collinear,
    "factor mismatch: weights that halve, rank 8": unequal,
    "factor mismatch: a baseline of 1000, float32": baseline,
    "size: COVID-19, rank 3": partial(resampled, tensors.covid, 3),
    "size: COVID-19, rank 6": partial(resampled, tensors.covid, 6),
    "size: a ResNet-18 kernel, rank 32": partial(
        resampled, partial(tensors.kernel, "layer1.0.conv1"), 32
    ),
}
CONTENDERS: dict[str, Callable[..., Any]] = {
    "`cp.decompose`": lambda x, rank, mask, seed: cp.decompose(x, rank, mask=mask, seed=seed),
    "our `parafac`": lambda x, rank, mask, seed: drop_in.parafac(
        x, rank, mask=mask, random_state=seed
    ),
    "TensorLy's `parafac`": lambda x, rank, mask, seed: parafac(
        x, rank, mask=None if mask is None else mask.astype(float), random_state=seed
    ),
}


def measured(fit: Callable[..., Any], trial: Trial, seed: int) -> float:
    weights, factors = fit(trial.x, trial.rank, trial.observed, seed)
    first, *others = (np.asarray(factor, float) for factor in factors)
    return trial.measure([first * np.asarray(weights), *others])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of the names of the rows")
    parser.add_argument("--seeds", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"| median / worst of {options.seeds} | {' | '.join(CONTENDERS)} |\n{'| --- ' * 4}|")
    for name in (name for name in CASES if options.only in name):
        trials = [CASES[name](np.random.default_rng(1000 + seed)) for seed in range(options.seeds)]
        cells = []
        for fit in CONTENDERS.values():
            values = [measured(fit, trial, seed) for seed, trial in enumerate(trials)]
            cells.append(f"{np.median(values):.3g} / {np.max(values):.3g}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
