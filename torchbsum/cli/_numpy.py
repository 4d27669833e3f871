"""NumPy's files, and the sparse matrices that SciPy keeps in them."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._boundary._extras import require
from ._contents import Contents, Hints, Item, Refusal

PICKLED = "holds pickled Python objects, which are never loaded; save a plain array of numbers"


def _item(stream: Any, load: Callable[[], np.ndarray]) -> Item:
    """Reads no more than the header of a .npy stream."""
    header = np.lib.format
    is_first_version = header.read_magic(stream) == (1, 0)
    parse = header.read_array_header_1_0 if is_first_version else header.read_array_header_2_0
    shape, _, dtype = parse(stream)

    def checked() -> np.ndarray:
        if dtype.hasobject:
            raise Refusal(PICKLED)
        return load()

    return Item(shape, checked)


@contextmanager
def open_npy(path: Path, _: Hints) -> Iterator[Contents]:
    with open(path, "rb") as stream:
        yield {"": _item(stream, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


@contextmanager
def open_npz(path: Path, _: Hints) -> Iterator[Contents]:
    with zipfile.ZipFile(path) as archive:

        def item(member: str) -> Item:
            def load() -> np.ndarray:
                with archive.open(member) as stream:
                    return np.lib.format.read_array(stream, allow_pickle=False)

            with archive.open(member) as stream:
                return _item(stream, load)

        contents = {name[:-4]: item(name) for name in archive.namelist() if name.endswith(".npy")}
        if {"compressed_axes", "indptr"} <= set(contents):
            raise Refusal("holds a sparse tensor in GCXS format; save its asformat('coo')")
        if _is_scipys(contents):
            x = require("scipy.sparse", "reading a sparse matrix").load_npz(path)
            contents = {"": Item(x.shape, lambda: x)}
        yield contents


def _is_scipys(contents: Contents) -> bool:
    """pydata's files have a format too, and a fill_value beside it."""
    if not {"format", "shape", "data"} <= set(contents) or "fill_value" in contents:
        return False
    form = contents["format"]
    return not form.shape and str(form.load().astype(str)) in ("csr", "csc", "bsr", "dia", "coo")
