"""From a raw tensor to a chosen rank, on three data sets that come with TensorLy."""

import warnings
from typing import Any

from tensorly import datasets

from torchbsum import cp, prox

LEAST_AGREEMENT = 0.95
LEAST_GAIN = 0.02  # the share by which one more component must lower the held-out error


def choose(name: str, x: Any, ranks: range, **options: Any) -> None:
    """Take the highest rank that still predicts better, is not degenerate, and is reproducible."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best fit is degenerate")  # the table says so too
        scan = cp.scan_ranks(x, ranks, holdout=0.1, seed=0, tol=1e-6, **options)
    unseen = scan.holdout_error
    assert unseen is not None
    trusted = (scan.agreement >= LEAST_AGREEMENT) & ~scan.degenerate
    trusted[1:] &= unseen[1:] < (1 - LEAST_GAIN) * unseen[:-1]
    position = int(trusted.nonzero().max())
    rank = scan.ranks[position]
    print(f"{name}, shape {x.shape}\n{scan}\nChosen: rank {rank}, {scan[rank]}\n")
    assert unseen[position] <= unseen[0]


def main(max_rank: int = 6, n_starts: int = 8, thinning: int = 2) -> None:
    ranks, positive = range(1, max_rank + 1), prox.NonNegative()

    il2 = datasets.load_IL2data().tensor  # NaN marks what was not measured
    choose("IL-2 responses", il2, ranks, n_starts=n_starts, constraints=positive)

    kinetic = datasets.load_kinetic()  # zeros stand in for what a mask marks as missing
    x = kinetic.tensor[..., ::thinning]  # the time axis is sampled densely
    observed = kinetic.missing_values_position[..., ::thinning] == 0
    choose("Fluorescence", x, ranks, n_starts=n_starts, constraints=positive, mask=observed)

    covid = datasets.load_covid19_serology().tensor  # standardised, so of both signs
    choose("COVID-19 serology", covid, ranks, n_starts=n_starts)


if __name__ == "__main__":
    main()
