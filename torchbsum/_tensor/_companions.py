"""The arrays that come with `x`: its mask and its weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._boundary._arrays import Array, as_array, as_tensor
from ._entries import Entries, entries_of, is_sparse
from ._slabs import MIN_COPY_BYTES, boxes, extent


def open_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(mask, Tensor) and mask.layout != torch.strided:
        raise TypeError(f"mask must be dense, got layout {mask.layout}; pass mask.to_dense()")
    if is_sparse(mask):
        raise TypeError("mask must be dense, got a sparse one; convert it to a dense array")
    array = as_array("mask", mask)
    wide = _broadcast("mask", array, shape)
    is_boolean = array.dtype in (torch.bool, np.dtype(bool))
    if not is_boolean and (found := _first(array, lambda x: (x != 0) & (x != 1))):
        raise ValueError(
            f"mask must hold only 0 and 1 (1 means observed), got {found[1]}; "
            "weights are not supported here, but by cp.decompose's entry_weights="
        )
    return wide


def dense_weights(weights: Any, shape: tuple[int, ...]) -> Array:
    if is_sparse(weights):
        raise TypeError("entry_weights is sparse and x is dense; pass entry_weights dense too")
    array = as_array("entry_weights", weights)
    wide = _broadcast("entry_weights", array, shape)
    if found := _first(array, _is_no_weight):
        raise _refusal(*found)
    return wide


def stored_weights(weights: Any, shape: tuple[int, ...]) -> Tensor | Entries:
    """For a sparse x."""
    if not is_sparse(weights):
        dense_weights(weights, shape)
        return as_tensor("entry_weights", weights).expand(shape)
    entries = entries_of(weights)
    if entries.shape != shape:
        raise ValueError(
            f"entry_weights is sparse, so its shape {entries.shape} must be x's {shape}"
        )
    if found := _first(entries.values, _is_no_weight):
        raise _refusal(tuple(int(index[found[0]]) for index in entries.indices), found[1])
    return entries


def _is_no_weight(x: Tensor) -> Tensor:
    if x.is_complex():
        raise TypeError(f"entry_weights must be real, got {x.dtype}")
    x = x.cpu().double()
    return ~x.isfinite() | (x < 0)


def _refusal(position: tuple[int, ...], value: Any) -> ValueError:
    return ValueError(
        f"entry_weights is {value:g} at index {position}; weights must be finite and at least 0, "
        "and 0 leaves an entry out"
    )


def _broadcast(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    try:
        return array.expand(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)
    except (RuntimeError, ValueError):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not broadcast to x's shape {shape}"
        ) from None


def _first(array: Array, is_bad: Callable[[Tensor], Tensor]) -> tuple[tuple[int, ...], Any] | None:
    """The position and the value of the first bad entry."""
    for box in boxes(array.shape, extent(array.shape, MIN_COPY_BYTES)) if all(array.shape) else ():
        piece = as_tensor("an array", array[box])
        for place in is_bad(piece).nonzero()[:1].tolist():
            position = tuple(cut.start + k for cut, k in zip(box, place, strict=True))
            return position, piece[tuple(place)].item()
    return None
