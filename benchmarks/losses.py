"""The default call under other losses, against the time that pyttb's takes to its objective."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyttb
import tensorly
import torch
from pyttb.gcp import handles
from pyttb.gcp.optimizers import LBFGSB
from scipy.special import expit

from torchbsum import cp

from .defaults import timed
from .memory import megabytes, peak_bytes
from .timing import Row, clock

SAME_OBJECTIVE = 1e-5  # ours may exceed the peer's by this share, and still have reached it
HUBER_DELTA = 0.25
LONG_SECONDS = 60  # a peer that has taken so long gets no further seed


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    logging.disable(logging.WARNING)  # pyttb's remarks on its own copies
    yield poisson((60, 50, 40) if quick else (300, 250, 200), 20_000 if quick else 125_000, device)
    for loss in ("bernoulli", "huber"):
        yield general(loss, (30, 25, 20) if quick else (100, 80, 60), device)
    yield observations(10**5 if quick else 10**7, device)


def topics(shape: tuple[int, ...], rank: int, events: int, seed: int = 0) -> torch.Tensor:
    """Counts of events, each of which picks a component and then an index in every mode."""
    rng = np.random.default_rng(seed)
    sizes = rng.multinomial(events, rng.dirichlet(np.full(rank, 5.0)))
    indices = [
        np.concatenate([rng.choice(n, size, p=rng.dirichlet(np.full(n, 0.2))) for size in sizes])
        for n in shape
    ]
    ones = torch.ones(events, dtype=torch.float64)
    return torch.sparse_coo_tensor(np.stack(indices), ones, shape, check_invariants=True).coalesce()


def poisson(shape: tuple[int, ...], events: int, device: torch.device, rank: int = 10) -> Row:
    x = topics(shape, rank, events)
    indices, counts = x.indices().numpy(), x.values().numpy()
    theirs = pyttb.sptensor(indices.T.copy(), counts[:, None], shape)

    def peer() -> float:
        model = pyttb.cp_apr(theirs, rank, printitn=0)[0]
        factors = model.factor_matrices
        rates = np.prod([f[i] for f, i in zip(factors, indices, strict=True)], 0) @ model.weights
        return np.prod([f.sum(0) for f in factors], 0) @ model.weights - counts @ np.log(rates)

    work = f"Poisson, {len(counts):,} nonzeros, rank {rank}"
    return against(
        work, partial(cp.decompose, x, rank, loss="poisson", device=device), peer, "cp_apr"
    )


def general(loss: str, shape: tuple[int, ...], device: torch.device, rank: int = 5) -> Row:
    rng = np.random.default_rng(0)
    truth = tensorly.cp_to_tensor((None, [rng.standard_normal((n, rank)) for n in shape]))
    options: dict[str, Any] = {"loss": loss, "device": device}
    if loss == "bernoulli":
        x = (rng.random(shape) < expit(truth)).astype(float)
        function, gradient = handles.bernoulli_logit, handles.bernoulli_logit_grad
    else:
        x = truth + rng.standard_normal(shape) * np.where(rng.random(shape) < 0.05, 10, 0.2)
        options["huber_delta"] = HUBER_DELTA  # the same objective needs the same threshold
        function = partial(handles.huber, threshold=HUBER_DELTA)
        gradient = partial(handles.huber_grad, threshold=HUBER_DELTA)
    theirs = pyttb.tensor(x)

    def peer() -> float:
        model = pyttb.gcp_opt(theirs, rank, (function, gradient, -np.inf), LBFGSB(), printitn=0)[0]
        return function(x, model.full().data).sum()

    work = f"{loss.title()}, {shape}, rank {rank}"
    return against(work, partial(cp.decompose, x, rank, **options), peer, "gcp_opt")


def against(work: str, ours: Callable[..., cp.Fit], peer: Callable[[], float], name: str) -> Row:
    """Medians over three seeds. pyttb draws its starts from NumPy's global generator."""
    runs = [timed(partial(ours, seed=seed)) for seed in range(3)]
    seconds, objective = np.median([(t, float(fit.objective)) for t, fit in runs], 0)
    theirs: list[tuple[float, float]] = []
    while len(theirs) < 3 and sum(seconds for seconds, _ in theirs) < LONG_SECONDS:
        np.random.seed(len(theirs))
        theirs.append(timed(peer))
    their_seconds, their_objective = np.median(theirs, 0)
    reached = objective <= their_objective + SAME_OBJECTIVE * abs(their_objective)
    note = f"objectives {objective:.8g} and {their_objective:.8g}" + "; not reached" * (not reached)
    return Row(work, seconds, their_seconds, name, note)


def observations(count: int, device: torch.device, rank: int = 5) -> Row:
    """A sweep on ratings of a fixed shape, against one on a tenth of them."""
    shape = (100_000, 50_000, 1_000)
    rng = np.random.default_rng(0)
    flat = np.unique(rng.integers(np.prod(shape), size=count))
    indices = np.stack(np.unravel_index(rng.permutation(flat), shape))
    rows = (rng.random((n, rank))[i] for n, i in zip(shape, indices, strict=True))
    values = (next(rows) * next(rows) * next(rows)).sum(1) + 0.05 * rng.standard_normal(len(flat))

    def measure(n: int, **options: Any) -> tuple[float, float, float, cp.Fit]:
        x = torch.sparse_coo_tensor(indices[:, :n], values[:n], shape, check_invariants=True)
        marks, fits = [clock()], []
        options |= {"absent": "missing", "seed": 0, "device": device}
        options["callback"] = lambda _: marks.append(clock())
        peak = peak_bytes(lambda: fits.append(cp.decompose(x, rank, **options)), str(device))
        return np.median(np.diff(marks)), clock() - marks[0], peak, fits[0]

    sweep, whole, peak, fit = measure(len(flat))
    tenth, *_ = measure(len(flat) // 10, max_iter=10, tol=0)  # too few to determine a fit
    note = f"whole call {whole:.0f} s, {megabytes(peak)}, {fit}"
    return Row(f"a sweep on {len(flat):,} observations, rank {rank}", sweep, tenth, "a tenth", note)
