"""The result of a scan over ranks. Pickles name this module."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from .._fit import Fit
from ._suggestion import Evidence, gain_from_noise, suggestion


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Mapping[int, Fit]):
    """Maps each rank to its best `Fit`, and prints as a table.

    Attributes:
        ranks: In increasing order. The other fields are host tensors with one entry per rank.
        error: The best start's ‖x − x̂‖ / ‖x‖.
        spread: The largest error of a start less the smallest.
        agreement: The median factor match score of the other starts with the best: 1 if they
            found the same components. NaN for a single start.
        core_consistency: 100 if the components do not interact, and low or negative if they do.
            NaN if the core, of rank ** order entries, is too large.
        holdout_error: The error on entries that a second fit did not see. None unless asked for.
        degenerate: Whether the best fit has components that cancel.
    """

    _fits: dict[int, Fit]
    _interrupted: bool
    error: Tensor
    spread: Tensor
    agreement: Tensor
    core_consistency: Tensor
    holdout_error: Tensor | None
    degenerate: Tensor

    __eq__, __hash__ = object.__eq__, object.__hash__  # a Mapping would compare the tensors

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the scan short."""
        return self._interrupted

    @property
    def ranks(self) -> list[int]:
        return list(self._fits)

    @property
    def suggested_rank(self) -> int:
        """The sharpest elbow of the error, or the highest rank that can be trusted if higher."""
        return self._suggestion()[0]

    @property
    def reason(self) -> str:
        """Why that rank is suggested."""
        return self._suggestion()[1]

    def _suggestion(self) -> tuple[int, str]:
        unseen = self.error * math.nan if self.holdout_error is None else self.holdout_error
        columns = (self.error, unseen, self.agreement, self.core_consistency, self.degenerate)
        erased = [False] + [int(self[b].weights.count_nonzero()) <= a for a, b in pairwise(self)]
        rows = list(map(Evidence, self.ranks, *(x.tolist() for x in columns), erased))
        return suggestion(rows, gain_from_noise([len(f) for f in self[self.ranks[0]].factors]))

    def __str__(self) -> str:
        return "{!r}\nSuggested rank: {}, since {}.".format(self, *self._suggestion())

    def __getitem__(self, rank: Any) -> Fit:
        key: Any = rank.item() if isinstance(rank, Tensor) else rank
        try:
            return self._fits[key]
        except KeyError:
            raise KeyError(f"rank {rank!r} is not among the scan's ranks {self.ranks}") from None

    def __iter__(self) -> Iterator[int]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        starts = [fit.starts or fit for fit in self.values()]
        columns = {
            "rank": [str(rank) for rank in self],
            "error": _cells(self.error, "#.5g"),
            "held out": _cells(self.holdout_error, "#.5g"),
            "spread": _cells(self.spread, ".1e"),
            "agreement": _cells(self.agreement, ".3f"),
            "core consistency": [
                "< 0" if cell.startswith("-") and cell != "-" else cell
                for cell in _cells(self.core_consistency, "z.1f")
            ],
            "converged": [
                f"{int(s.converged.sum())}/{len(s.error)}" for s in starts if s.error.ndim
            ],
        }
        aligned = [
            [cell.rjust(max(map(len, [name, *cells]))) for cell in [name, *cells]]
            for name, cells in columns.items()
            if cells
        ]
        notes = [
            ", ".join(
                ["bounded"] * bool(fit.bounded)
                + ["degenerate"] * flagged
                + [note for note in ("interrupted", "non_finite") if np.any(s.status == note)]
            )
            for fit, flagged, s in zip(self.values(), self.degenerate.tolist(), starts, strict=True)
        ]
        return "\n".join(
            "  ".join(row).rstrip() for row in zip(*aligned, ["", *notes], strict=True)
        )


def _cells(values: Tensor | None, form: str) -> list[str]:
    numbers = [] if values is None else values.tolist()
    return ["-" if math.isnan(number) else format(number, form) for number in numbers]
