"""The progress bar."""

import sys
import time
from typing import Any

import numpy as np

from ..._boundary import _arguments

QUIET_SECONDS = 2.0  # a run shorter than this is over before a bar would help


class Bar:
    """Shown at once if `progress` is True; if None, only on long runs that someone watches."""

    def __init__(self, progress: bool | None, label: str = "objective", best: Any = np.min) -> None:
        if progress is None:
            watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
            self._delay = QUIET_SECONDS if watched else np.inf
        else:
            self._delay = 0.0 if _arguments.flag("progress", progress) else np.inf
        self.label, self._best = label, best
        self._start = time.monotonic()
        self._bar: Any = None

    def update(self, done: int, total: int, values: np.ndarray, running: int) -> None:
        if self._bar is None:
            if time.monotonic() - self._start < self._delay:
                return
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit="step", leave=False)
        text = f"{self.label} {self._best(values):.6g}"
        if len(values) > 1:
            text += f", {running} of {len(values)} running"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Take the bar down. A later run may put it up again."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
