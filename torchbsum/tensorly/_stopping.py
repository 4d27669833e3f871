"""TensorLy's test of convergence."""

from typing import Any

import numpy as np

from .._boundary import _arguments
from ..core._run._ledger import Ledger, Reading, Stopping


class ErrorChange(Stopping):
    """A start has converged when an iteration changes its relative error by less than `tol`.

    Under "rec_error" any rise counts too, and a negative `tol` asks for a rise of that size.
    """

    def __init__(self, max_iter: int, tol: float, criterion: str, resumed: bool) -> None:
        super().__init__(max_iter, abs(tol))
        self.threshold, self.signed, self.resumed = tol, criterion == "rec_error", resumed

    def stalled(self, ledger: Ledger, ids: np.ndarray, now: Reading) -> np.ndarray:
        decrease = ledger.value[ids] - now.value
        # A tolerance below the error's own rounding would be met only by chance.
        least = now.eps * now.value if self.threshold > 0 else -np.inf
        small = (decrease if self.signed else np.abs(decrease)) < np.maximum(self.threshold, least)
        return small & (self.resumed | (ledger.n_iter[ids] > 0))


def tolerance(name: str, tol: Any) -> float:
    """A finite number of either sign; 0 for None."""
    negative = isinstance(tol, int | float | np.number) and tol < 0
    return -_arguments.real(name, -tol) if negative else _arguments.real(name, tol or 0)
