"""Checks of scalar arguments, worded the same way at every public boundary."""

import math
import numbers
import operator
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import torch


def integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int. NumPy and torch integers pass; bools and floats do not."""
    message = f"{name} must be an integer of at least {minimum}, got {value!r}"
    if isinstance(value, bool | np.bool_):
        raise TypeError(message)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(message) from None
    if number < minimum:
        raise ValueError(message)
    return number


def real(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is at least 0, or above 0 if `positive`."""
    message = f"{name} must be a finite number {'>' if positive else '>='} 0, got {value!r}"
    if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(message)
    return number


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def modes(name: str, value: Any, order: int) -> list[int]:
    """Modes counted from 0, in the order given."""
    if value is None:
        return []
    if isinstance(value, np.ndarray | torch.Tensor):
        value = value.tolist()
    listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    found = [integer(f"a mode in {name}", mode, -order) for mode in listed]
    if max(found, default=0) >= order:
        raise ValueError(f"{name} names mode {max(found)}, but the modes are 0 to {order - 1}")
    return [mode % order for mode in found]


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def function(name: str, value: Any) -> None:
    """Refuse what is neither None nor callable."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")


def generator(seed: Any) -> np.random.Generator:
    """A private source of random numbers, on the host so that a seed means the same anywhere."""
    return np.random.default_rng(None if seed is None else integer("seed", seed, 0))
