"""The result of a decomposition."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..core._result import Outcome
from ._data._factors import khatri_rao


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Outcome):
    """A CP model and how it was reached. It unpacks as `weights, factors`.

    Attributes:
        weights: (rank,).
        factors: One (I, rank) matrix per mode.
        error: ‖x − x̂‖ / ‖x‖ over the observed entries.
        history: The error after each step.
        n_iter, converged, status: As for `minimize`.
        starts: The same fields for every start, along a leading axis. None in `starts` itself.
    """

    weights: Tensor
    factors: list[Tensor]
    error: Tensor
    starts: "Fit | None" = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, position: int) -> Any:
        return (self.weights, self.factors)[position]

    def to_tensor(self) -> Tensor:
        """The dense tensor that the model stands for."""
        columns = [factor.mT for factor in self.factors]
        columns[0] = columns[0] * self.weights.unsqueeze(-1)
        half = len(columns) // 2
        product = khatri_rao(columns[:half]).mT @ khatri_rao(columns[half:])
        return product.view(*self.weights.shape[:-1], *self._shape)

    def __repr__(self) -> str:
        starts = "" if self.starts is None else f", n_starts={len(self.starts.error)}"
        model = f"shape={self._shape}, rank={self.weights.shape[-1]}{starts}"
        return f"Fit({model}, {self._summary('error', self.error)})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(factor.shape[-2] for factor in self.factors)
