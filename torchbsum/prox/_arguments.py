"""Checks and conversions of the operators' arguments.

Values are checked at construction. A call looks at shapes and dtypes only, so it never waits for
the device.
"""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Values = float | Tensor | ArrayLike


def real(name: str, value: Values) -> float | Tensor:
    """Return a float, or a private float64 copy of an array, that holds no NaN."""
    if isinstance(value, Tensor) and not value.is_complex():
        movable = value.cpu() if value.is_mps else value  # which has no float64
        copy = movable.detach().to(torch.float64, copy=True)
    elif not isinstance(value, Tensor) and np.asarray(value).dtype.kind in "biuf":
        copy = torch.from_numpy(np.array(value, dtype=np.float64))
    else:
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    if copy.isnan().any():
        raise ValueError(f"{name} must not be NaN, got {value!r}")
    return copy if copy.ndim else float(copy)


def non_negative(name: str, value: Values) -> float | Tensor:
    """As `real`, for a weight or a size."""
    number = real(name, value)
    if not np.all(on_host((number >= 0) & (number < math.inf))):
        raise ValueError(f"{name} must be finite and at least 0, got {value!r}")
    return number


def on_host(value: float | Tensor) -> np.ndarray:
    """Return a parameter as an array, for checks at construction."""
    return np.asarray(value.cpu() if isinstance(value, Tensor) else value)


def axis_or_none(dim: int | None) -> int | None:
    if dim is None:
        return None
    if isinstance(dim, bool) or not isinstance(dim, Integral):
        raise TypeError(f"dim must be an integer, or None for the whole member, got {dim!r}")
    return int(dim)


def point(owner: object, x: Tensor, batch_dims: int, *, ordered: bool = False) -> Tensor:
    """Return `x` as a tensor. An operator that needs `ordered` entries refuses complex ones."""
    if not isinstance(x, Tensor):
        x = torch.from_numpy(np.array(x))
    if x.dtype.is_complex:
        if ordered:
            raise TypeError(
                f"{type(owner).__name__} needs a real x, got {x.dtype}: complex numbers have no "
                "order. Bound their modulus with L1Ball or L2Ball, or use torch.view_as_real(x)"
            )
    elif not x.dtype.is_floating_point:
        raise TypeError(f"x must be floating-point, got {x.dtype}: convert it with x.double()")
    if not 0 <= batch_dims <= x.ndim:
        raise ValueError(
            f"batch_dims must be between 0 and {x.ndim} for x of shape {tuple(x.shape)}, "
            f"got {batch_dims}"
        )
    return x


def fitted(name: str, value: float | Tensor, x: Tensor, shape: Sequence[int]) -> Tensor:
    """Return `value` with the device and real dtype of `x`, and as many axes as `shape`.

    It must broadcast to `shape`.
    """
    dtype = x.dtype.to_real()
    if not isinstance(value, Tensor):
        if math.isfinite(value):
            largest = torch.finfo(dtype).max
            value = min(max(value, -largest), largest)
        return torch.full((1,) * len(shape), value, dtype=dtype, device=x.device)
    padded = (1,) * (len(shape) - value.ndim) + tuple(value.shape)
    if len(padded) > len(shape) or any(m not in (1, n) for m, n in zip(padded, shape, strict=True)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but for x of shape {tuple(x.shape)} it must "
            f"broadcast to {tuple(shape)}: give it length 1 along the axes that share a value"
        )
    return value.to(dtype).to(x.device).reshape(padded)


def steps(step: float | Tensor, x: Tensor, batch_dims: int) -> Tensor:
    """Return one step per member, shaped to broadcast against `x`."""
    if not isinstance(step, Tensor):
        step = (
            step if isinstance(step, float) and 0 <= step < math.inf else non_negative("step", step)
        )
    step = fitted("step", step, x, x.shape[:batch_dims])
    return step.reshape(step.shape + (1,) * (x.ndim - batch_dims))
