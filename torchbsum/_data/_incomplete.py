"""What layouts with missing entries know of where those are."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from .._boundary._warnings import warn
from ..core._batch import real_product
from ._interface import Data

MOST_LISTED = 5
LEAST_CLUSTERING = 1e-3  # that is worth a pass


class Incomplete(Data):
    counts: list[Tensor] | None = None
    """For each mode (B, I): the observed entries of each slice."""

    @property
    def observed_count(self) -> Tensor:
        return super().observed_count if self.counts is None else self.counts[0].sum(1)

    def slice_counts(self, mode: int) -> Tensor:
        return super().slice_counts(mode) if self.counts is None else self.counts[mode]

    def judge_counts(self, counts: list[Tensor]) -> None:
        observed = counts[0].sum(1)
        if not observed.all():
            which = "x" if self.tensors == 1 else f"tensor {int(observed.argmin())} of x"
            raise ValueError(
                f"{which} has no observed entry: all are NaN, masked or of weight 0. "
                "In mask=, True or 1 means observed."
            )
        self.observed_share = observed / float(math.prod(self.shape))
        self.has_holes = bool((self.observed_share < 1).any())
        for mode, count in enumerate(counts):
            empty = (count == 0).any(0).nonzero().flatten()[: MOST_LISTED + 1].tolist()
            if empty and mode not in self.quiet_modes:
                listed = ", ".join(map(str, empty[:MOST_LISTED]))
                warn(
                    f"nothing is observed in slice {listed}{', ...' * (len(empty) > MOST_LISTED)} "
                    f"of mode {mode}, so the data say nothing about these rows of its factor; "
                    "drop those slices, or ignore the rows"
                )

    def select(self, tensors: Tensor) -> Self:
        part = super().select(tensors)
        part.counts = self.counts and [count[tensors.to(self.device)] for count in self.counts]
        return part

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = super().to(device, dtype)
        moved.counts = self.counts and [count.to(device) for count in self.counts]
        return moved


def clustering(data: Data) -> Tensor:
    """(modes, B): 1 if a mode's fibres are missing whole, and near 0 if entries are one by one.

    It is the cube of the correlation between two entries of a fibre being observed. The square
    fills skewed traffic counts a little better, but erases components beside a masked band.
    """
    lengths = data.lengths_in_use()
    share = data.observed_count / lengths.prod(1)
    ones = [share.new_ones(data.tensors, rows, 1).to(data.dtype) for rows in data.shape]
    pairs, _ = data.fibre_energies(None, dict(enumerate(ones)))
    crowding = pairs[..., 0] / data.observed_count / lengths.T
    return data.common(((crowding - share) / (1 - share)).nan_to_num(0, 0, 0).clamp(0, 1) ** 3)


def design_effect(
    data: Data,
    factors: Sequence[Tensor],
    pull: Callable[[Tensor, Tensor], Tensor] | None,
    clustered: Tensor,
) -> Tensor:
    """(B,): how many observed entries are worth one (Kish, 1965), for factors (B, I, R).

    Where whole fibres are missing, what counts is how well an unseen one is predicted. The
    residuals along a fibre go together, and tell less than independent ones would.
    Along each mode, the residuals are projected on that mode's columns. Their variance there is
    compared with that of independent ones, as far as the mode is `clustered`.
    """
    clustered = clustered * (clustered >= LEAST_CLUSTERING)
    modes = clustered.any(1).nonzero()[:, 0].tolist()
    if not modes:
        return torch.ones_like(data.squared_norm)
    columns = {mode: data.whitened(factors[mode], mode) for mode in modes}
    together, in_all = data.fibre_energies(factors, columns, pull)
    sizes = [
        (data.slice_counts(k).unsqueeze(2) * real_product(u, u)).sum(1) for k, u in columns.items()
    ]
    independent = torch.stack(sizes) * (in_all / data.observed_count).unsqueeze(1)
    alive = independent > 0
    inflation = (together / independent.where(alive, 1)).sum(2) / alive.sum(2).clamp(min=1)
    return data.common(1 + (clustered[modes] * (inflation - 1)).amax(0).relu())
