"""The bootstrap against a call for each resample, and how often its bands hold the truth."""

import functools
from collections.abc import Iterator

import numpy as np
import torch

from torchbsum import cp, prox

from . import tensors
from .timing import Row, medians

RESAMPLES = 100
POSITIVE = {"constraints": prox.NonNegative()}
# The shape, the share of holes, and the options of a fit.
PLANTED = {
    "30×20×15": ((30, 20, 15), 0.0, {}),
    "30×20×15, 30% missing, non-negative": ((30, 20, 15), 0.3, POSITIVE),
    "10×20×15": ((10, 20, 15), 0.0, {}),
    "30×12×10, Poisson": ((30, 12, 10), 0.0, {"loss": "poisson"}),
}


def planted(case: str, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    shape, holes, options = PLANTED[case]
    rng = np.random.default_rng(seed)
    truth = [rng.random((n, 3)) ** 2 for n in shape]
    clean = np.einsum("ir,jr,kr->ijk", *truth)
    x = rng.poisson(40 * clean) if "loss" in options else rng.normal(clean, 0.3 * clean.std())
    return np.where(rng.random(shape) < holes, np.nan, x), truth


def coverage(case: str, trials: int, device: torch.device) -> np.ndarray:
    """For each mode, the share of true entries within the 95% bands."""
    covered = []
    for seed in range(trials):
        x, truth = planted(case, seed)
        fit = cp.decompose(x, 3, n_starts=3, seed=0, device=device, **PLANTED[case][2])
        bands = cp.bootstrap(x, fit, seed=seed)
        units = [torch.tensor(f / np.linalg.norm(f, axis=0), device=device) for f in truth]
        each = zip(bands.lower, cp.match(fit, (None, units)).fit[1], bands.upper, strict=True)
        covered.append([float(((low <= f) & (f <= high)).double().mean()) for low, f, high in each])
    return np.mean(covered, 0)


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    problems = {case: (planted(case, 0)[0], 3, own[2]) for case, own in PLANTED.items()}
    problems["kinetic, non-negative"] = (tensors.kinetic_with_holes(), 2, POSITIVE)
    rng = np.random.default_rng(0)
    for name, (x, rank, options) in list(problems.items())[: 1 if quick else None]:
        call = functools.partial(cp.decompose, rank=rank, seed=0, device=device, **options)

        def calls(x: np.ndarray = x, call: functools.partial = call) -> None:
            for _ in range(RESAMPLES):
                call(x[rng.integers(len(x), size=len(x))])

        ours = functools.partial(cp.bootstrap, x, call(x), n_resamples=RESAMPLES, seed=0)
        times = medians({"ours": ours, "calls": calls}, 1, warm_up=False)
        shares = coverage(name, 2 if quick else 20, device) if name in PLANTED else []
        note = ", ".join(f"{share:.1%}" for share in shares)
        yield Row(f"bootstrap, {name}", times["ours"], times["calls"], "100 calls", note=note)
