"""From a raw tensor to a chosen rank, on three data sets that come with TensorLy."""

import warnings
from typing import Any

from tensorly import datasets

from torchbsum import cp, prox


def choose(name: str, x: Any, ranks: range, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best fit is degenerate")  # the table says so too
        scan = cp.scan_ranks(x, ranks, holdout=0.1, seed=0, tol=1e-6, **options)
    print(f"{name}, shape {x.shape}\n{scan}\n{scan[scan.suggested_rank]}\n")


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
