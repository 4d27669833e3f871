"""An h5py dataset, without loading it whole. Its attributes mean what they do in NetCDF."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._boundary._axes import Axis
from . import _spool
from ._labelled import Labelled
from ._slabs import Box


def from_hdf5(dataset: Any) -> Labelled:
    if dataset.dtype.kind not in "biufc" or not dataset.shape:
        return Labelled(dataset)
    codes = missing_codes(dataset.attrs)
    scale, offset = (dataset.attrs.get(key) for key in ("scale_factor", "add_offset"))
    is_coded = bool(codes) or scale is not None or offset is not None

    def read(box: Box) -> np.ndarray:
        if not is_coded:
            return dataset[box]
        values = _spool.with_holes(dataset[box], codes)
        values = values if scale is None else values * scale
        return values if offset is None else values + offset

    array = None if is_coded else _mapped(dataset)
    if array is None:
        array = _spool.spooled(dataset.shape, read, dataset.chunks)
    axes = tuple(map(_axis, dataset.dims, dataset.shape))
    return Labelled(array, axes if any(axis.name for axis in axes) else ())


def missing_codes(attributes: Mapping[str, Any]) -> list[Any]:
    given = (np.ravel(attributes.get(key, [])) for key in ("_FillValue", "missing_value"))
    return [code for codes in given if codes.dtype.kind in "iuf" for code in codes if code == code]


def _mapped(dataset: Any) -> np.ndarray | None:
    """A large dataset that lies in its file as it would in memory."""
    file = dataset.file
    is_plain = file.mode == "r" and file.driver in ("sec2", "windows") and dataset.chunks is None
    if not is_plain or dataset.nbytes <= _spool.PIECE_BYTES:
        return None
    offset = dataset.id.get_offset()
    if offset is None or dataset.id.get_storage_size() != dataset.nbytes:
        return None
    return np.memmap(file.filename, dataset.dtype, "r", offset, dataset.shape)


def _axis(dimension: Any, length: int) -> Axis:
    for scale in dimension.values():
        if scale.shape == (length,):
            name = dimension.label or scale.name.rpartition("/")[2]
            is_filled = scale.id.get_storage_size() > 0  # NetCDF has a scale for every dimension
            return Axis.of(name, scale[()] if is_filled else None, scale.attrs.get("units"))
    return Axis.of(dimension.label)
