"""What a container or a file says about the axes of an array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    name: str | None = None
    coords: np.ndarray | None = None
    """One for each index: int64, float64 or text."""
    unit: str | None = None

    @classmethod
    def of(cls, name: Any = None, coords: Any = None, unit: Any = None) -> "Axis":
        name, unit = (None if text is None else _text(text) or None for text in (name, unit))
        return cls(name, None if coords is None else _coords(np.asarray(coords)), unit)

    def title(self, mode: int) -> str:
        return self.name or f"mode {mode}"

    @property
    def is_scale(self) -> bool:
        """Whether the coordinates are numbers that rise or fall throughout."""
        if self.coords is None or self.coords.dtype.kind == "U":
            return False
        steps = np.diff(self.coords)
        return bool(np.isfinite(self.coords).all() and ((steps > 0).all() or (steps < 0).all()))


Axes = tuple[Axis, ...]
"""One for each axis, or none at all."""


def stored_axes(axes: Axes) -> list[dict[str, Any]]:
    return [
        {"name": name, "coords": None if coords is None else coords.tolist(), "unit": unit}
        for name, coords, unit in axes
    ]


def restored_axes(records: Sequence[dict[str, Any]]) -> Axes:
    return tuple(Axis.of(record["name"], record["coords"], record["unit"]) for record in records)


def _coords(values: np.ndarray) -> np.ndarray:
    """In a form that is equal for equal labels, whichever container held them."""
    if values.dtype.kind == "O" and all(type(value) in (int, float) for value in values):
        values = np.array(values.tolist())
    if values.dtype.kind in "iu" and np.array_equal(values, whole := values.astype(np.int64)):
        return whole
    if values.dtype.kind == "f":  # 0.1 in single precision is meant as 0.1
        return (values.astype(str) if values.itemsize < 8 else values).astype(np.float64)
    if values.dtype.kind == "M":
        return np.array(np.datetime_as_string(values, "auto").tolist())
    return np.array([_text(value) for value in values], dtype=str)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " / ".join(map(_text, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
