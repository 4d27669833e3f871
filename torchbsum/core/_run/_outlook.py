"""How much more a falling figure will gain, to judge by its history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A window is this share of the steps so far: long enough to see through a swamp's slow start.
WINDOW_SHARE = 0.2
LEAST_WINDOW = 4


class Outlook(NamedTuple):
    """The gains of some members in the latest window of steps, and in the one before it."""

    latest: np.ndarray
    earlier: np.ndarray

    @classmethod
    def of(
        cls,
        history: Sequence[np.ndarray],
        ids: np.ndarray,
        step: int,
        now: np.ndarray,
        window: int | None = None,
    ) -> "Outlook":
        """After step number `step`, which needs two windows before it, with the figures `now`."""
        window = window or max(LEAST_WINDOW, int(WINDOW_SHARE * step))
        middle = history[step - 1 - window][ids]
        return cls(middle - now, history[step - 1 - 2 * window][ids] - middle)

    def remaining(self) -> np.ndarray:
        """The rest of the geometric series of the gains, and no less than the latest one.

        It is infinite where they grow.
        """
        slowing = self.earlier - self.latest
        unknown = np.where(self.latest > 0, np.inf, 0)
        series = np.divide(self.latest**2, slowing, out=unknown, where=slowing > 0)
        return np.maximum(series, self.latest)
