"""The plain call, timed whole, against TensorLy's plain call and the peers' time to our error."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from tensorly.decomposition import non_negative_parafac_hals, parafac

from torchbsum import cp, prox

from . import tensors
from .peers import Factors, contenders, relative_error, uniform_start
from .timing import SETTLE_SECONDS, SLACK, Row, clock

CAP = 30  # a peer gets this many times our time to reach our error
SWEEPS_PER_LOOK = 20  # between the looks at a peer's error, which are not timed
REPEAT_BELOW = 3.0  # seconds; a longer call of a peer is timed once


def collinear(rows: int, rank: int, congruence: float) -> np.ndarray:
    rng = np.random.default_rng(100)
    return tensors.noisy(tensors.congruent_factors(rows, rank, congruence, rng), 0.1, rng)


CASES: list[tuple[str, Callable[[], np.ndarray], int]] = [
    ("COVID-19", tensors.covid, 3),
    ("COVID-19", tensors.covid, 6),
    ("kinetic", tensors.kinetic, 4),
    ("(20, 20, 20), independent factors", partial(collinear, 20, 3, 0), 3),
    ("a ResNet-18 kernel, (128, 128, 9), float32", partial(tensors.kernel, "layer2.0.conv2"), 64),
    ("Indian Pines", tensors.indian_pines, 10),
    ("Indian Pines", tensors.indian_pines, 20),
    ("200³, congruence 0.8, 10% noise", partial(collinear, 200, 10, 0.8), 10),
    ("400³, congruence 0.85, 10% noise", partial(collinear, 400, 12, 0.85), 12),
]
QUICK_CASES = 4


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    seeds = range(1 if quick else 5)
    cp.decompose(tensors.covid(), 2, device=device)
    for name, load, rank in CASES[: QUICK_CASES if quick else None]:
        x = load()
        ours, error = plain_call(x, rank, seeds, device=device)
        theirs, their_error = peers_call(x, partial(parafac, x, rank))
        note = f"errors {error:.5f} and {their_error:.5f}; {to_error(x, rank, error, ours, device)}"
        yield Row(f"{name}, rank {rank}", ours, theirs, "TensorLy", note)
    if not quick:
        yield from variants(device)


def variants(device: torch.device) -> Iterator[Row]:
    x = tensors.indian_pines()
    seeds = range(3)
    ours, error = plain_call(x, 10, seeds, device=device, constraints=prox.NonNegative())
    theirs, their_error = peers_call(x, partial(non_negative_parafac_hals, x, 10))
    note = f"errors {error:.5f} and {their_error:.5f}"
    yield Row("Indian Pines, rank 10, non-negative", ours, theirs, "TensorLy's HALS", note)

    def against(work: str, x: np.ndarray, base: tuple[float, float], **options: Any) -> Row:
        ours, error = plain_call(x, 10, seeds, device=device, **options)
        note = f"errors {error:.5f} and {base[1]:.5f}"
        return Row(work, ours, base[0], "our plain call", note)

    one = plain_call(x, 10, seeds, device=device)
    yield against("Indian Pines, rank 10, float32", x.astype(np.float32), one)
    yield against("Indian Pines, rank 10, 32 starts, keep=1", x, one, n_starts=32, keep=1)
    x = collinear(200, 10, 0.8)
    one = plain_call(x, 10, seeds, device=device)
    yield against("200³, rank 10, 32 starts, keep=1", x, one, n_starts=32, keep=1)
    yield against("200³, rank 10, 32 starts", x, one, n_starts=32)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(SETTLE_SECONDS)
    start = clock()
    result = function()
    return clock() - start, result


def plain_call(x: np.ndarray, rank: int, seeds: range, **options: Any) -> tuple[float, float]:
    """The median time and the median error."""
    runs = [timed(partial(cp.decompose, x, rank, seed=seed, **options)) for seed in seeds]
    return (
        statistics.median(seconds for seconds, _ in runs),
        statistics.median(float(fit.error) for _, fit in runs),
    )


def peers_call(x: np.ndarray, call: Callable[[], Any]) -> tuple[float, float]:
    seconds, found = timed(call)
    if seconds < REPEAT_BELOW:
        seconds = statistics.median(timed(call)[0] for _ in range(5))
    return seconds, relative_error(x, weighted(found))


def weighted(found: Any) -> Factors:
    weights, (first, *rest) = found
    return [first * weights, *rest]


def to_error(x: np.ndarray, rank: int, error: float, ours: float, device: torch.device) -> str:
    """How long the best peer takes from a random start, which spares it the cost of an SVD."""
    goal = error * (1 + SLACK)
    start = uniform_start(x, rank, 0)
    name, sweeps = next(iter(contenders(x, rank, device).items()))
    times = {name: math.inf}
    factors, spent = start, 0.0
    while spent < CAP * ours and math.isinf(times[name]):
        began = clock()
        factors = sweeps(factors, SWEEPS_PER_LOOK)
        spent += clock() - began
        if relative_error(x, factors) <= goal:
            times[name] = spent
    times["TensorLy's line search"] = line_search(x, start, goal, min(CAP * ours, times[name]))
    best = min(times, key=times.__getitem__)
    if times[best] > CAP * ours:
        return f"no peer reaches ours in {CAP}× our time"
    return f"{best} reaches ours in {times[best] / ours:.2g}× our time"


def line_search(x: np.ndarray, start: Factors, goal: float, limit: float) -> float:
    began = clock()
    errors = []

    def stop(_: Any, error: float) -> bool:
        errors.append(error)
        return bool(error <= goal or clock() - began > limit)

    rank = start[0].shape[1]
    init = (np.ones(rank, x.dtype), [factor.copy() for factor in start])
    parafac(x, rank, 10**6, init, tol=1e-300, linesearch=True, return_errors=True, callback=stop)
    return clock() - began if errors[-1] <= goal else math.inf
