"""The time of a whole call with our defaults, to the error at which the peer ends."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from tensorly.datasets import load_indian_pines
from tensorly.decomposition import non_negative_parafac_hals, parafac

from examples.paper_table import THRESHOLD, swamp_tensor
from torchbsum import cp, prox

from .peers import Factors, contenders, low_rank, relative_error, uniform_start
from .timing import SETTLE_SECONDS, SLACK, Row, clock, interleave, medians, seconds


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    pines = load_indian_pines().tensor.astype(float)
    if quick:
        pines = np.asfortranarray(pines[::4, ::4])
    yield from (
        row if not quick else Row(f"{row.work} (reduced)", row.ours, row.peer, row.peer_name)
        for row in _rows(pines, device, quick)
    )


def _rows(pines: np.ndarray, device: torch.device, quick: bool) -> Iterator[Row]:
    seeds, sweeps = (range(1), 20) if quick else (range(5), 200)
    yield race(
        "Indian Pines, rank 20, to the error of 200 ALS sweeps",
        12,
        pines,
        20,
        {
            name: lambda seed, run=run: run(uniform_start(pines, 20, seed), sweeps)
            for name, run in contenders(pines, 20, device).items()
        },
        seeds,
        device=device,
    )
    hals = partial(non_negative_parafac_hals, n_iter_max=sweeps // 2, init="random")
    yield race(
        "Indian Pines, rank 20, non-negative, to the error of 100 HALS sweeps",
        5,
        pines,
        20,
        {"TensorLy's HALS": lambda seed: weighted(hals(pines, 20, random_state=seed))},
        seeds[:3],
        device=device,
        constraints=prox.NonNegative(),
    )
    x = low_rank((60, 60, 60), 5, noise=0.01)
    mask = np.random.default_rng(1).random(x.shape) < 0.1
    masked = partial(parafac, x * mask, 5, 5 * sweeps, "random", mask=mask.astype(float))
    yield race(
        "(60, 60, 60), rank 5, 90% missing, to TensorLy's final error",
        8,
        x,
        5,
        {"TensorLy on NumPy": lambda seed: weighted(masked(random_state=seed))},
        seeds,
        device=device,
        mask=mask,
    )
    yield many_small_starts(20 if quick else 1000, device)
    for kind, shift in (("independent", 0), ("collinear", 2)):
        x = low_rank((20, 20, 20), 3, noise=0.01, shift=shift)
        yield race(
            f"(20, 20, 20), rank 3, {kind} factors, to the error of parafac's defaults",
            1,
            x,
            3,
            {"TensorLy on NumPy": lambda _, x=x: weighted(parafac(x, 3))},
            seeds,
            repeats=1 if quick else 5,
            device=device,
        )


def weighted(found: Any) -> Factors:
    weights, (first, *rest) = found
    return [first * weights, *rest]


def race(
    work: str,
    target: float,
    x: np.ndarray,
    rank: int,
    rivals: dict[str, Callable[[int], Factors]],
    seeds: Sequence[int],
    repeats: int = 1,
    **options: Any,
) -> Row:
    """Medians over the seeds. The rivals run one algorithm, so they end at one error."""
    times: dict[str, list[float]] = {name: [] for name in ("ours", *rivals)}
    found, steps = {}, []

    def rival(name: str, seed: int) -> None:
        found["factors"] = rivals[name](seed)

    def ours(seed: int) -> float:
        goal = relative_error(x, found["factors"], options.get("mask", 1.0)) * (1 + SLACK)
        time.sleep(SETTLE_SECONDS)
        start = clock()
        fit = cp.decompose(x, rank, seed=seed, target_error=goal, **options)
        found["steps"] = int(fit.n_iter) if fit.error <= goal else "missed"
        return clock() - start if fit.error <= goal else math.inf

    cp.decompose(x, rank, max_iter=2, **options)
    for seed in seeds:
        measures = {name: partial(seconds, partial(rival, name, seed)) for name in rivals}
        measures["ours"] = partial(ours, seed)
        for name, taken in interleave(measures, repeats, warm_up=repeats > 1).items():
            times[name].append(taken)
        steps.append(str(found["steps"]))
    middle = {name: statistics.median(taken) for name, taken in times.items()}
    peer = min(rivals, key=middle.__getitem__)
    note = f"our sweeps by seed: {', '.join(steps)}"
    return Row(work, middle["ours"], middle[peer], peer, target, note)


def many_small_starts(n_starts: int, device: torch.device) -> Row:
    x = swamp_tensor().numpy()
    target = math.sqrt(THRESHOLD) / float(np.linalg.norm(x))
    options = {"n_starts": n_starts, "target_error": target, "max_iter": 500, "device": device}
    reached = []

    def loop() -> None:
        for seed in range(n_starts):
            errors = parafac(
                x,
                3,
                n_iter_max=500,
                init="random",
                random_state=seed,
                return_errors=True,
                callback=lambda _, error: bool(error <= target),
            )[1]
            reached.append(errors[-1] <= target)

    ours = partial(cp.decompose, x, 3, seed=0, **options)
    times = medians({"ours": ours}, 5) | {"loop": seconds(loop)}
    count = int((ours().starts.error <= target).sum())
    return Row(
        "The paper's tensor, 1000 starts to its threshold, at most 500 sweeps each",
        times["ours"],
        times["loop"],
        "a loop over TensorLy",
        100,
        f"{count} of our starts got there, and {sum(reached)} of TensorLy's",
    )
