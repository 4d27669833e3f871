"""From the user's `x` and `mask` to the layout that suits them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._boundary import _arguments
from .._boundary._arrays import Array, as_array, as_tensor, computing_device
from .._boundary._precision import rounds_products
from ._dense import Dense
from ._entries import entries_of, is_sparse
from ._interface import Data, UnmarkedHoles
from ._masked import Masked
from ._range import double, working_dtype
from ._slabs import MIN_COPY_BYTES, Slabs, boxes, extent
from ._sparse import Sparse


def open_data(x: Any, mask: Any, batch_dims: Any, device: Any) -> Data:
    """The layout of `x`, as far as can be told without reading a value of it."""
    if is_sparse(x):
        return _open_sparse(x, mask, batch_dims, device)
    masks = []
    if isinstance(x, np.ma.MaskedArray):
        if x.mask is not np.ma.nomask:
            masks.append((as_array("x", x.mask), False))
        x = x.data
    array = as_array("x", x)
    shape = tuple(array.shape)
    batch_dims = check_shape(shape, batch_dims)
    if mask is not None:
        masks.append((open_mask(mask, shape), True))

    # Modes go in memory order, so that a permuted or Fortran-ordered array is still a plain view.
    strides = array.stride() if isinstance(array, Tensor) else array.strides
    modes = sorted(range(len(shape) - batch_dims), key=lambda k: -abs(strides[batch_dims + k]))
    axes = (0, *(mode + 1 for mode in modes))

    def arrange(a: Array) -> Array:
        a = a.reshape((math.prod(shape[:batch_dims]), *shape[batch_dims:]))
        return a.permute(axes) if isinstance(a, Tensor) else a.transpose(axes)

    sample = as_tensor("x", array[(slice(1),) * len(shape)])
    slabs = Slabs(
        arrange(array),
        working_dtype(sample.dtype),
        computing_device(device, sample.device),
        tuple((arrange(a), observed) for a, observed in masks),
    )
    return (Masked if masks else Dense)(slabs, modes, shape[:batch_dims])


def unrounded(data: Data, widen: bool = False) -> Data:
    """`data`, to be computed in double precision if products in single keep too few digits.

    Under TF32 a step's rounding outweighs its progress long before the fit is done, and no
    stopping rule can make up for that.
    """
    if data.dtype != double(data.dtype) and (widen or rounds_products(data.device)):
        data.widen()
    return data


def surveyed(data: Data, limit: int) -> Data:
    """`data` once its values have been read, or a masked layout if some of them are NaN."""
    try:
        data.survey(limit)
    except UnmarkedHoles:
        assert isinstance(data, Dense)
        dense = data
        data = Masked(replace(dense.stored, nan_is_missing=True), dense.modes, dense.batch)
        data.given_dtype, data.widened = dense.given_dtype, dense.widened
        data.survey(limit)
    return data


def _open_sparse(x: Any, mask: Any, batch_dims: Any, device: Any) -> Sparse:
    if check_shape(tuple(x.shape), batch_dims):
        raise ValueError(
            f"batch_dims={batch_dims} needs a dense x; decompose sparse tensors one at a time"
        )
    if mask is not None:
        raise ValueError(
            "mask= needs a dense x: the absent entries of a sparse tensor are zeros, not missing. "
            "Drop the mask, or pass x.to_dense()."
        )
    entries = entries_of(x)
    return Sparse(entries, computing_device(device, entries.values.device))


def check_shape(shape: tuple[int, ...], batch_dims: Any) -> int:
    batch_dims = _arguments.integer("batch_dims", batch_dims, 0)
    if len(shape) < batch_dims + 2:
        beyond = f" beyond its batch_dims={batch_dims}" if batch_dims else ""
        raise ValueError(f"x must have at least 2 axes{beyond}, got shape {shape}")
    if 0 in shape:
        raise ValueError(f"x has an empty axis (shape {shape}); every axis needs an entry")
    return batch_dims


def open_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(mask, Tensor) and mask.layout != torch.strided:
        raise TypeError(f"mask must be dense, got layout {mask.layout}; pass mask.to_dense()")
    array = as_array("mask", mask)
    try:
        wide = array.expand(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)
    except (RuntimeError, ValueError):
        raise ValueError(
            f"mask has shape {tuple(array.shape)}, which does not broadcast to x's shape {shape}"
        ) from None
    if array.dtype not in (torch.bool, np.dtype(bool)):
        for box in boxes(array.shape, extent(array.shape, MIN_COPY_BYTES)):
            piece = as_tensor("mask", array[box])
            if (other := (piece != 0) & (piece != 1)).any():
                raise ValueError(
                    "mask must hold only 0 and 1 (1 means observed), "
                    f"got {piece[other][0].item()}; weights are not supported"
                )
    return wide
