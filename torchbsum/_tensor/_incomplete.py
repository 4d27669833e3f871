"""What layouts with missing entries know of where those are."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._boundary._warnings import warn
from ._interface import Data

MOST_LISTED = 5


class Incomplete(Data):
    counts: list[Tensor] | None = None
    """For each mode (B, I): the observed entries of each slice."""

    @property
    def observed_count(self) -> Tensor:
        """(B,)."""
        assert self.counts is not None
        return self.counts[0].sum(1)

    def observed_rows(self, mode: int) -> Tensor | None:
        return None if self.counts is None else self.counts[mode] > 0

    def judge_counts(self, counts: list[Tensor]) -> None:
        observed = counts[0].sum(1)
        if not observed.all():
            which = "x" if self.tensors == 1 else f"tensor {int(observed.argmin())} of x"
            raise ValueError(
                f"{which} has no observed entry: all are NaN, masked or of weight 0. "
                "In mask=, True or 1 means observed."
            )
        self.observed_share = observed / float(math.prod(self.shape))
        self.clumping = _clumping(counts, self.observed_share)
        for mode, count in enumerate(counts):
            if empty := (count == 0).any(0).nonzero().flatten()[: MOST_LISTED + 1].tolist():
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


def _clumping(counts: Sequence[Tensor], share: Tensor) -> Tensor:
    """How much more the slices' counts (B, I) vary than if entries went missing one by one.

    Missing fibres show in at least two modes. Chance alone seldom gives more than a factor of 2.
    """
    lengths = [count.shape[1] for count in counts]
    ratios = [
        count.double().var(1, correction=0) / (count.double().mean(1) * (1 - share))
        for count in counts
    ]
    second = torch.stack(ratios).nan_to_num(0, 0).topk(2, dim=0).values[1]
    return (second / 2).clamp(1, max(lengths))
