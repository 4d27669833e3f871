"""Ranks 1 to 10 from 10 starts each on the COVID-19 data, against a loop over TensorLy."""

from collections.abc import Iterator

import numpy as np
import torch
from tensorly.decomposition import parafac

from torchbsum import cp

from . import tensors
from .timing import Row, medians


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    x = tensors.covid()
    ranks, n_starts = (range(1, 5), 4) if quick else (range(1, 11), 10)
    errors = {}

    def loop() -> None:
        """`parafac` with its defaults, but from random starts."""
        errors["peer"] = [
            min(
                parafac(x, rank, init="random", random_state=start, return_errors=True)[1][-1]
                for start in range(n_starts)
            )
            for rank in ranks
        ]

    def scan() -> None:
        errors["ours"] = cp.scan_ranks(x, ranks, n_starts=n_starts, seed=0, device=device).error

    times = medians({"ours": scan, "peer": loop}, 1 if quick else 3, warm_up=False)
    excess = np.divide(errors["ours"].numpy(), errors["peer"]) - 1
    yield Row(
        f"COVID-19, ranks 1-{ranks[-1]} × {n_starts} starts, left to converge",
        times["ours"],
        times["peer"],
        "TensorLy",
        f"our best errors differ from its by {excess.min():+.2%} to {excess.max():+.2%}",
    )
