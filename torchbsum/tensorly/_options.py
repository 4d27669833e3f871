"""TensorLy's ways of giving a rank, a random state, a tolerance, modes and a value per mode."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._boundary import _arguments

Random = np.random.RandomState | np.random.Generator


def rank_of(rank: Any, shape: tuple[int, ...]) -> int:
    """A float is the number of parameters as a share of the entries; "same" is 1.0."""
    if isinstance(rank, str):
        if rank != "same":
            raise ValueError(f"rank must be an integer, a fraction or 'same', got {rank!r}")
        rank = 1.0
    if isinstance(rank, float | np.floating):
        share = _arguments.real("rank", rank, positive=True)
        return max(1, round(math.prod(shape) * share / sum(shape)))
    return _arguments.integer("rank", rank, 1)


def random_source(random_state: Any) -> Random:
    """An integer gives the stream that it gives in TensorLy."""
    if isinstance(random_state, Random):
        return random_state
    if random_state is None:
        return np.random.default_rng()
    if isinstance(random_state, bool) or not isinstance(random_state, numbers.Integral):
        raise TypeError(
            "random_state must be None, an integer, a RandomState or a Generator, "
            f"got {random_state!r}"
        )
    if not 0 <= int(random_state) < 2**32:
        raise ValueError(f"random_state must be between 0 and 2**32 - 1, got {random_state}")
    return np.random.RandomState(int(random_state))


def tolerance(name: str, tol: Any) -> float:
    """A finite number of either sign; 0 for None."""
    negative = isinstance(tol, int | float | np.number) and tol < 0
    return -_arguments.real(name, -tol) if negative else _arguments.real(name, tol or 0)


def switch(name: str, value: Any) -> bool:
    """True or False, which TensorLy's users also write as 1, 0 and None."""
    if value is None or (isinstance(value, numbers.Integral) and value in (0, 1)):
        return bool(value)
    return _arguments.flag(name, value)


def level(name: str, value: Any) -> int:
    """A count or a whole float, for which True is 1, and False and None are 0."""
    if value is None or isinstance(value, bool | np.bool_):
        return int(bool(value))
    return count(name, value, 0)


def count(name: str, value: Any, least: int = 1) -> int:
    """A number of entries, which may be written as a whole float."""
    whole = isinstance(value, float | np.floating) and value.is_integer()
    return _arguments.integer(name, int(value) if whole else value, least)


def by_mode(name: str, value: Any, order: int) -> dict[int, Any]:
    """From one value for all modes, a list or a dict. None, False and 0 leave a mode out."""
    if isinstance(value, np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        values = dict(zip(_arguments.modes(name, value, order), value.values(), strict=True))
        if len(values) < len(value):
            raise ValueError(f"{name} names a mode twice in {list(value)}; keep one")
    elif isinstance(value, list | tuple):
        if value and len(value) != order:
            raise ValueError(
                f"{name} has {len(value)} values for {order} modes; give one for each, or a dict"
            )
        values = dict(enumerate(value))
    else:
        values = dict.fromkeys(range(order), value)
    return {mode: v for mode, v in values.items() if getattr(v, "ndim", 0) or v}
