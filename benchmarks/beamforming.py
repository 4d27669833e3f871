"""WMMSE against a per-user NumPy loop, across antenna counts, and against its own plain form."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tests.support import wmmse_loop
from torchbsum import wmmse

from .timing import Row, interleave, medians, seconds

PLAIN_ITERATIONS = 300


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    repeats = 2 if quick else 5
    yield against_the_loop(device, repeats, looped=10 if quick else 100)
    yield across_antennas(device, repeats, realisations=16 if quick else 100)
    for streams in (2,) if quick else (1, 2):
        yield against_plain(device, repeats, streams, realisations=4 if quick else 16)


def draw(device: torch.device, **shape: Any) -> Tensor:
    return wmmse.rayleigh_channel(**shape, seed=0, dtype=torch.complex128, device=device)


def against_the_loop(device: torch.device, repeats: int, looped: int) -> Row:
    """The loop takes one realisation at a time, so it is timed on the first `looped` of them."""
    batch, iterations, power, serving = 1000, 20, 10.0, [0, 0, 1, 1]
    channel = draw(device, users=4, cells=2, rx=2, tx=4, batch=batch)
    channels = channel[:looped].cpu().numpy()
    starts = wmmse.matched_filter(channels, power, serving=serving).numpy()
    ones = np.ones(4)
    found: dict[str, Any] = {}

    def ours() -> None:
        found["ours"] = wmmse.solve(
            channel, power, 1.0, serving=serving, method="plain", max_iter=iterations, tol=0
        ).rates[:looped]

    def loop() -> None:
        found["loop"] = []
        for h, v in zip(channels, starts, strict=True):
            for _ in range(iterations):
                v = wmmse_loop.iterate(h, v, [power, power], ones, serving, ones)
            found["loop"].append(wmmse_loop.rates(h, v, ones, serving))

    times = medians({"ours": ours, "loop": loop}, repeats)
    np.testing.assert_allclose(found["ours"].cpu(), found["loop"], atol=1e-6)
    return Row(
        f"WMMSE iteration, {batch} realisations of 2 cells × 2 users, 4×2 antennas",
        times["ours"] / iterations,
        times["loop"] / iterations * batch / looped,
        "NumPy loop",
        target=30,
        note=f"our set-up included; the loop's time on {looped} realisations, scaled",
    )


def across_antennas(device: torch.device, repeats: int, realisations: int) -> Row:
    """Against eight times our own time at 64 antennas: 1 is linear, and 1/8 quadratic."""
    iterations = 20

    def timed(tx: int) -> Callable[[], float]:
        channel = draw(device, users=8, tx=tx, batch=realisations)
        run = partial(wmmse.solve, channel, 10.0, 1.0, method="plain", max_iter=iterations, tol=0)
        return lambda: seconds(run) / iterations

    times = interleave({str(tx): timed(tx) for tx in (64, 128, 256, 512)}, repeats)
    return Row(
        f"WMMSE iteration with set-up, {realisations} realisations of 8 users, 512 antennas",
        times["512"],
        times["64"] * 8,
        "linear growth from 64 antennas",
        target=0.8,
        note=", ".join(f"{tx}: {time * 1e3:.1f} ms" for tx, time in times.items()),
    )


def against_plain(device: torch.device, repeats: int, streams: int, realisations: int) -> Row:
    """Whole calls, to the mean sum rate that "plain" ends with."""
    channel = draw(device, users=16, cells=4, rx=2, tx=8, batch=realisations)
    serving = [user // 4 for user in range(16)]
    solve = partial(wmmse.solve, channel, 1000.0, 1.0, serving=serving, streams=streams, tol=0)
    plain = partial(solve, method="plain", max_iter=PLAIN_ITERATIONS)
    goal = plain().sum_rate.mean()
    ours = partial(
        solve, max_iter=PLAIN_ITERATIONS, callback=lambda now: now.value.mean() >= goal.item()
    )
    out = ours()
    outcome = "reached" if out.sum_rate.mean() >= goal else "NOT reached"
    times = medians({"ours": ours, "plain": plain}, repeats)
    return Row(
        f"WMMSE to plain's rate, 30 dB, 4 cells × 4 users, 8×2 antennas, streams={streams}",
        times["ours"],
        times["plain"],
        f'"plain", {PLAIN_ITERATIONS} iterations',
        target=3,
        note=f"mean of {realisations} realisations, {goal:.1f} bit/s/Hz: {outcome} at iteration "
        f"{int(out.n_iter.max())}, the annealed start included in the time",
    )
