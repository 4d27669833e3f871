"""Users' arrays as tensors, without a copy wherever torch can address their memory."""

import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray


def is_distributed(value: Any) -> bool:
    """Whether `value` is a DTensor. Its module is slow to import, and loaded if there is one."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def as_array(name: str, value: Any) -> Array:
    """A detached tensor that shares `value`'s memory, or else a NumPy array. Never write to it.

    An array stays NumPy's if torch cannot view it: negative or odd strides, foreign byte order,
    extended precision.
    """
    if isinstance(value, Tensor):
        if is_distributed(value):
            raise TypeError(
                f"{name} is a DTensor, which only cp.decompose takes, as x and its mask; "
                "pass its full_tensor() or to_local()"
            )
        return value.detach()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, "
            f"got {type(value).__name__} with dtype {array.dtype}"
        )
    if not array.flags.aligned:
        return array
    # Torch has no read-only tensors and warns of read-only arrays, so hide that flag.
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    try:
        return torch.from_numpy(
            np.asarray(SimpleNamespace(__array_interface__=interface, keep_alive=array))
        )
    except (TypeError, ValueError):
        return array


def as_tensor(name: str, value: Any) -> Tensor:
    """Like `as_array`, but copy what torch cannot view."""
    array = as_array(name, value)
    if isinstance(array, Tensor):
        return array
    extended = {"g": np.float64, "G": np.complex128}
    dtype = np.dtype(extended.get(array.dtype.char, array.dtype)).newbyteorder("=")
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def positions(indices: Any, shape: tuple[int, ...]) -> Tensor:
    """`indices` as (order, n) in int64, each within its mode. Negative ones count from the end."""
    if isinstance(indices, list | tuple) and all(isinstance(row, Tensor) for row in indices):
        indices = [row.cpu().numpy() for row in indices]
    try:
        index = as_tensor("indices", indices)
    except TypeError as error:
        raise TypeError(f"{error}; give positions counted from 0, not labels") from None
    if index.ndim != 2 or len(index) != len(shape):
        raise ValueError(
            f"indices must have shape ({len(shape)}, n), with a row for each mode, got "
            f"{tuple(index.shape)}; transpose a list of positions"
        )
    if index.numel() and (
        index.is_floating_point() or index.is_complex() or index.dtype == torch.bool
    ):
        raise TypeError(f"indices must be integers, got {index.dtype}")
    index = index.long()
    lengths = index.new_tensor(shape)[:, None]
    for mode, place in ((index < -lengths) | (index >= lengths)).nonzero()[:1].tolist():
        raise IndexError(
            f"indices[{mode}, {place}] is {int(index[mode, place])}, but mode {mode} has length "
            f"{shape[mode]}; indices count from 0"
        )
    return index % lengths


def as_device(device: Any, default: torch.device) -> torch.device:
    """Check that `device` exists here."""
    if device is None:
        return default
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used ({reason}); try 'cpu'") from None


def computing_device(device: Any, default: torch.device) -> torch.device:
    """`as_device`, for work that needs double precision in places, whatever the data's own."""
    found = as_device(device, default)
    if not has_double(found):
        raise ValueError(
            f"device={str(found)!r} has no float64, which this call needs even for data in single "
            "precision; compute on the CPU, with device='cpu' or tensors that are there"
        )
    return found


def has_double(device: torch.device) -> bool:
    return device.type != "mps"


def placed(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`x.to(device, dtype)`, with any cast on the side that has double precision.

    From Apple's MPS, doing both at once is reported to write nothing (pytorch/pytorch#197715).
    """
    return x.to(device).to(dtype) if has_double(device) else x.to(dtype).to(device)
