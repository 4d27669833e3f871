"""Ranks 1 to 10 from 10 starts each on the COVID-19 data, against a loop over TensorLy."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import parafac

from torchbsum import cp

from .timing import SLACK, Row, medians


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    x = load_covid19_serology().tensor
    ranks, n_starts = (range(1, 5), 4) if quick else (range(1, 11), 10)
    targets: dict[int, float] = {}

    def loop() -> None:
        """`parafac` with its defaults, but from random starts."""
        for rank in ranks:
            targets[rank] = min(
                parafac(x, rank, init="random", random_state=start, return_errors=True)[1][-1]
                for start in range(n_starts)
            )

    def scan(seed: int, max_iter: int) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the best fit is degenerate")
            return cp.scan_ranks(
                x, ranks, n_starts=n_starts, seed=seed, max_iter=max_iter, device=device
            )

    def steps_needed(seed: int) -> int:
        """The least `max_iter` at which every rank's best start is as good as TensorLy's."""
        steps = 0
        for rank, fit in scan(seed, 1000 if not quick else 200).items():
            reached = fit.starts.history.amin(0).cpu().numpy() <= targets[rank] * (1 + SLACK)
            steps = max(steps, int(reached.argmax()) + 1 if reached.any() else 1000)
        return steps

    loop()
    by_need = sorted((steps_needed(seed), seed) for seed in range(1 if quick else 5))
    steps, seed = by_need[len(by_need) // 2]
    excess = max(float(fit.error) / targets[rank] - 1 for rank, fit in scan(seed, steps).items())
    times = medians({"ours": lambda: scan(seed, steps), "peer": loop}, 1 if quick else 3)
    outcome = "reached at every rank" if excess <= SLACK else f"MISSED by {excess:.1e}"
    yield Row(
        f"COVID-19, ranks 1-{ranks[-1]} × {n_starts} starts, to TensorLy's best error at each",
        times["ours"],
        times["peer"],
        "TensorLy parafac",
        None if quick else 20,
        f"{outcome}; {steps} steps, the median of {[need for need, _ in by_need]} over seeds; "
        "our time includes the diagnostics",
    )
    if not quick:
        gain = np.mean([1 - float(f.error) / targets[r] for r, f in scan(seed, 1000).items()])
        yield Row(
            "The same scan with its defaults, on to convergence",
            medians({"ours": lambda: scan(seed, 1000)}, 3)["ours"],
            times["peer"],
            "TensorLy parafac",
            note=f"TensorLy stops after 100 steps; our errors are {gain:.2%} lower on average",
        )
