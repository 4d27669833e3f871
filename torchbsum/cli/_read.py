"""The one array that a file holds, or that `--key` picks from it. No pickle is ever run."""

import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ._contents import Contents, Item, Refusal
from ._mat import open_mat
from ._tns import open_tns

MOST_LISTED = 30
PICKLED = "holds pickled Python objects, which are never loaded; save a plain array of numbers"


def read(file: str, key: str | None) -> Any:
    """Any failure is a ValueError, an OSError or an ImportError that names the file."""
    path = Path(file).expanduser()
    name = repr(file)
    try:
        with open(path, "rb") as stream:
            first = stream.read(1)
    except OSError as error:
        raise type(error)(f"cannot read {name}: {error.strerror}") from None
    suffix = next((suffix for suffix in READERS if path.name.lower().endswith(suffix)), None)
    try:
        if suffix is None:
            raise Refusal(f"is of no known type; its name must end in {', '.join(READERS)}")
        if not first:
            raise Refusal("is empty")
        if first == b"\x80" and suffix not in (".pt", ".pth"):
            raise Refusal(PICKLED)
        with READERS[suffix](path) as contents:
            return _choose(contents, key)
    except Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has many ways to fail on a damaged file
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"{name} is truncated, damaged or not a {suffix} file ({reason})"
        ) from None


def _choose(contents: Contents, key: str | None) -> Any:
    if not contents:
        raise Refusal("holds no array of numbers")
    if key is not None and list(contents) == [""]:
        raise Refusal("holds one array, without a name; leave --key out")
    if key is None and len(contents) == 1:
        (key,) = contents
    if key not in contents:
        listed = [f"{name!r} {item.shape}" for name, item in contents.items()]
        listing = ", ".join(listed[:MOST_LISTED]) + ", ..." * (len(listed) > MOST_LISTED)
        problem = f"holds {len(listed)} arrays" if key is None else f"has no array {key!r}"
        raise Refusal(f"{problem}; choose one with --key: {listing}")
    return contents[key].load()


def _numpy_item(stream: Any, load: Callable[[], np.ndarray]) -> Item:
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
def _open_npy(path: Path) -> Iterator[Contents]:
    with open(path, "rb") as stream:
        yield {"": _numpy_item(stream, lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


@contextmanager
def _open_npz(path: Path) -> Iterator[Contents]:
    with zipfile.ZipFile(path) as archive:

        def item(member: str) -> Item:
            def load() -> np.ndarray:
                with archive.open(member) as stream:
                    return np.lib.format.read_array(stream, allow_pickle=False)

            with archive.open(member) as stream:
                return _numpy_item(stream, load)

        yield {name[:-4]: item(name) for name in archive.namelist() if name.endswith(".npy")}


@contextmanager
def _open_pt(path: Path) -> Iterator[Contents]:
    mmap = zipfile.is_zipfile(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of pickles that it then refuses
            saved = torch.load(path, "cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError as error:
        if "zipfile format" in str(error):
            raise Refusal(
                "is not in torch's zip format, and this release of torch loads no other safely; "
                "load it with an older one, and save it again with torch.save's defaults"
            ) from None
        raise Refusal(
            "holds pickled objects other than tensors, which are never loaded, or is damaged; "
            "save a tensor or a dict of tensors with torch.save"
        ) from None
    yield dict(_tensors(saved, ""))


def _tensors(value: Any, name: str) -> Iterator[tuple[str, Item]]:
    """Those in nested dicts and lists are named like "model.0.weight"."""
    if isinstance(value, torch.Tensor):
        yield name, Item(tuple(value.shape), lambda: value)
    elif isinstance(value, Mapping | list | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(part, f"{name}.{key}" if name else str(key))


READERS: dict[str, Callable[[Path], Any]] = {
    ".npy": _open_npy,
    ".npz": _open_npz,
    ".pt": _open_pt,
    ".pth": _open_pt,
    ".mat": open_mat,
    ".tns": open_tns,
    ".tns.gz": open_tns,
}
