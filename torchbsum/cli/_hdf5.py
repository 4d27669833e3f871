"""HDF5 and NetCDF files. An array in a group is named "group/array"."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._boundary._extras import require
from .._tensor._containers import xarray_axes
from .._tensor._hdf5 import from_hdf5
from .._tensor._labelled import Labelled
from .._tensor._spool import spooled, with_holes
from ._contents import Contents, Hints, Item

NETCDF_FILL = 9.969209968386869e36  # what NetCDF leaves in floats that were never written


@contextmanager
def open_hdf5(path: Path, _: Hints) -> Iterator[Contents]:
    h5py = require("h5py", "reading HDF5")
    contents: Contents = {}

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape:
            return
        if h5py.check_string_dtype(node.dtype):
            contents[name] = Item(node.shape, lambda: node.asstr(errors="replace")[()], False)
        elif node.dtype.kind in "biufc":
            contents[name] = Item(node.shape, partial(_dataset, node), not node.is_scale)

    with h5py.File(path, "r") as file:
        file.visititems(add)
        yield contents


def _dataset(node: Any) -> Any:
    x = from_hdf5(node)
    return x if x.axes else x.array


@contextmanager
def open_netcdf(path: Path, _: Hints) -> Iterator[Contents]:
    xarray = require("xarray", "reading NetCDF")
    with open(path, "rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    require(engine, "reading NetCDF")
    options = {"engine": engine, "decode_times": False, "decode_timedelta": False, "cache": False}
    with ExitStack() as stack:
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(path, **options)}
        else:
            groups = xarray.open_groups(path, phony_dims="access", **options)
        for group in groups.values():
            stack.enter_context(group)
        yield {
            f"{place}/{name}".lstrip("/"): Item(x.shape, partial(_variable, xarray, x, groups["/"]))
            for place, group in groups.items()
            for name, x in group.data_vars.items()
            if x.dtype.kind in "biufc" and x.ndim
        }


def _variable(xarray: Any, x: Any, root: Any) -> Labelled:
    def read(box: tuple[slice, ...]) -> np.ndarray:
        values = x.variable[box].values
        return with_holes(values, [NETCDF_FILL]) if values.dtype.kind == "f" else values

    shared = (dim for dim in x.dims if dim in root.coords and root.sizes[dim] == x.sizes[dim])
    x = x.assign_coords({dim: root[dim].variable for dim in shared if dim not in x.coords})
    with suppress(ImportError, ValueError):  # times in an unusual calendar stay numbers
        x = x.assign_coords(xarray.decode_cf(x.coords.to_dataset(), decode_timedelta=False).coords)
    return Labelled(spooled(x.shape, read, x.encoding.get("chunksizes")), xarray_axes(x))
