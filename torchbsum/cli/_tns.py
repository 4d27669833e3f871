"""FROSTT's text format: on each line the indices of an entry, counted from 1, and its value."""

import codecs
import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ._contents import Contents, Item, Refusal

CHUNK_CHARACTERS = 2**20
LARGEST_INDEX = 2**53 - 1  # the table is of floats, since tools write indices as 3.0 or 3e+00
LONGEST_QUOTE = 60


class Coordinates(NamedTuple):
    """As much of SciPy's COO array as `cp` reads. Torch's refuses a shape of over 2⁶³ entries."""

    coords: list[np.ndarray]
    data: np.ndarray
    shape: tuple[int, ...]

    @property
    def nnz(self) -> int:
        return len(self.data)

    def tocoo(self) -> Self:
        return self


@contextmanager
def open_tns(path: Path) -> Iterator[Contents]:
    """Each mode is as long as its largest index."""
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as stream:
        encoding = _encoding(stream.read(4))
        stream.seek(0)
        # A comment may be in any code page. Elsewhere, what cannot be decoded is not a number.
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            pieces = list(_pieces(text))
    if not pieces:
        raise Refusal("holds no entries")
    *coords, values = (np.concatenate(column) for column in zip(*pieces, strict=True))
    x = Coordinates(coords, values, tuple(int(index.max()) + 1 for index in coords))
    yield {"": Item(x.shape, lambda: x)}


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in head[:2]:  # UTF-16 without a mark: the first character is ASCII
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def _pieces(text: io.TextIOWrapper) -> Iterator[list[np.ndarray]]:
    """The columns of one chunk of lines after another: indices from 0, then values."""
    number = 1
    model = None
    while lines := text.readlines(CHUNK_CHARACTERS):
        if model is None:
            widths = ((k, len(_fields(line))) for k, line in enumerate(lines, number))
            model = next((_Model(k, width) for k, width in widths if width), None)
        if model is not None and len(table := _parse(lines, number, model)):
            narrow = np.int32 if table[:, :-1].max() < 2**31 else np.int64
            yield [*(index.astype(narrow) - 1 for index in table.T[:-1]), table[:, -1].copy()]
        number += len(lines)


class _Model(NamedTuple):
    """The first line with an entry, which the others must resemble."""

    number: int
    width: int


def _fields(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _parse(lines: list[str], number: int, model: _Model) -> np.ndarray:
    """Lines from line `number` on, as a table. A failure is traced to its line by bisection."""
    try:
        return _table(lines, model)
    except Refusal as refusal:
        if len(lines) == 1:
            line = lines[0].strip()
            quote = line[:LONGEST_QUOTE] + "..." * (len(line) > LONGEST_QUOTE)
            raise Refusal(f"line {number} ({quote!r}) {refusal}") from None
    half = len(lines) // 2
    halves = _parse(lines[:half], number, model), _parse(lines[half:], number + half, model)
    return np.concatenate(halves)


def _table(lines: list[str], model: _Model) -> np.ndarray:
    try:
        table = _numbers(lines, model.width)
    except ValueError:
        raise Refusal(
            "is not numbers such as 12 or -0.5 with spaces or tabs between; a comment begins with #"
        ) from None
    if not len(table):
        return np.empty((0, model.width))
    indices = table[:, :-1]
    width = table.shape[1]
    if width != model.width:
        raise Refusal(f"has {width} fields, but line {model.number} has {model.width}")
    if width < 3:
        raise Refusal("must have two or more indices and then a value")
    if not ((indices >= 1) & (indices <= LARGEST_INDEX) & (indices == np.floor(indices))).all():
        raise Refusal("has a bad index; indices are whole numbers that count from 1")
    if not np.isfinite(table[:, -1]).all():
        raise Refusal("has a value that is not finite; a sparse tensor cannot mark missing entries")
    return table


def _numbers(lines: list[str], width: int) -> np.ndarray:
    """Integers parse much faster than floats, so the usual form is tried first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that these lines are all comments
        warnings.simplefilter("error", DeprecationWarning)  # older NumPy would take 1.5 for 1
        try:
            rows = np.loadtxt(lines, [("indices", "i8", (width - 1,)), ("value", "f8")], ndmin=1)
        except (ValueError, DeprecationWarning):
            return np.loadtxt(lines, ndmin=2)
    return np.column_stack([rows["indices"], rows["value"]])
