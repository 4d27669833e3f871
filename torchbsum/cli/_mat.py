"""MATLAB files, with the axes as MATLAB shows them. Fields of structs are named "s.field"."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ._contents import Contents, Item

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HEADER_BYTES = 512  # of MATLAB's own, before the HDF5 of version 7.3
INTEGERS = {"logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
NUMBERS = {"double", "single", *INTEGERS}


@contextmanager
def open_mat(path: Path) -> Iterator[Contents]:
    with open(path, "rb") as stream:
        head = stream.read(HEADER_BYTES + len(HDF5_SIGNATURE))
    if head[HEADER_BYTES:] == HDF5_SIGNATURE:
        with _require("h5py").File(path, "r") as file:
            yield dict(_hdf5_items(file, ""))
        return
    io = _require("scipy.io")
    contents: Contents = {}
    saved = io.loadmat(path)
    for name, _, matlab_class in io.whosmat(path):
        if not name.startswith("__"):
            contents.update(_classic_items(saved[name], name, matlab_class))
    yield contents


def _require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError('.mat files need SciPy and h5py: pip install "torchbsum[mat]"') from None


def _classic_items(value: Any, name: str, matlab_class: str = "") -> Iterator[tuple[str, Item]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(part := value[field].item(), "dtype"):
                yield from _classic_items(part, f"{name}.{field}")
    elif value.dtype.kind in "biufc" and 0 not in value.shape:
        # MATLAB stores doubles that are whole numbers as the smallest integers that hold them.
        packed = value.dtype.kind in "iu" and matlab_class not in INTEGERS
        yield name, Item(value.shape, lambda: value.astype(np.float64) if packed else value)


def _hdf5_items(group: Any, prefix: str) -> Iterator[tuple[str, Item]]:
    for name, node in group.items():
        matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
        if name.startswith("#") or "MATLAB_empty" in node.attrs:
            continue
        if "MATLAB_sparse" in node.attrs:
            if "data" in node:
                yield prefix + name, _hdf5_sparse(node)
        elif not hasattr(node, "dtype"):
            yield from _hdf5_items(node, f"{prefix}{name}.")
        elif matlab_class in NUMBERS and node.dtype.kind != "O":
            yield prefix + name, _hdf5_dense(node)


def _hdf5_dense(dataset: Any) -> Item:
    """MATLAB writes its column-major arrays as row-major ones with the axes reversed."""
    return Item(dataset.shape[::-1], lambda: _numbers(dataset).T)


def _hdf5_sparse(group: Any) -> Item:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)

    def load() -> Any:
        parts = (_numbers(group["data"]), group["ir"][()], group["jc"][()])
        return _require("scipy.sparse").csc_array(parts, shape=shape)

    return Item(shape, load)


def _numbers(dataset: Any) -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
