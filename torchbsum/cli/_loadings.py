"""A result's factors for a spreadsheet or for MATLAB."""

import csv
import io
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from .._boundary._axes import Axis
from .._boundary._extras import require
from .._tensor._labelled import axes_of
from ..cp._scan._result import Scan

FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(result: Any, file: BinaryIO) -> None:
    """With a byte-order mark, without which Excel takes UTF-8 for something else."""
    is_scan = isinstance(result, Scan)
    fits = list(result.items()) if is_scan else [(None, result)]
    width = max(factor.shape[1] for _, fit in fits for factor in fit.factors)
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    table.writerow(
        ["rank"] * is_scan + ["mode", "label", *(f"component {k}" for k in range(width))]
    )
    for rank, fit in fits:
        for mode, label, numbers in _rows(fit):
            cells = [mode, label, *numbers, *[""] * (width - len(numbers))]
            table.writerow([rank] * is_scan + list(map(_inert, cells)))
    text.detach()


def write_mat(arrays: Mapping[str, Any], file: BinaryIO) -> None:
    """Labels become cell arrays, since a matrix of characters would pad them."""
    is_text = {key: np.asarray(x).dtype.kind == "U" and np.ndim(x) for key, x in arrays.items()}
    cells = {key: np.asarray(x, object) if is_text[key] else x for key, x in arrays.items()}
    require("scipy.io", "writing .mat").savemat(file, cells, oned_as="column")


def _rows(fit: Any) -> Iterator[tuple[str, Any, list[Any]]]:
    if hasattr(fit, "weights"):
        yield "weight", "", fit.weights.tolist()
    axes = axes_of(fit)
    for mode, factor in zip(getattr(fit, "modes", itertools.count()), fit.factors, strict=False):
        axis = axes[mode] if axes else Axis()
        labels = range(len(factor)) if axis.coords is None else axis.coords.tolist()
        yield from zip(itertools.repeat(axis.title(mode)), labels, factor.tolist())


def _inert(cell: Any) -> Any:
    """A spreadsheet shows text that begins with an apostrophe as it is, and never runs it."""
    if isinstance(cell, complex):
        return f"({cell.real!r}{cell.imag:+}j)"
    if isinstance(cell, str) and (
        cell.lstrip().startswith(FORMULA_STARTS) or cell[:1] in ("\t", "\r")
    ):
        return f"'{cell}"
    return cell
