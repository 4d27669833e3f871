"""The files that a run writes: the arrays and the picture."""

import importlib
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import tucker
from .._boundary._extras import require
from .._boundary._files import check_writable, replacing
from ..cp._files import arrays_of as cp_arrays
from ..cp._fit import Fit
from ..cp._scan._result import Scan
from ..tucker._fit import arrays_of as tucker_arrays
from ._loadings import write_csv, write_mat

SUFFIXES = {"output": (".npz", ".csv", ".mat"), "plot": (".png", ".pdf", ".svg")}

Result = Fit | Scan | tucker.Fit


def check(options: Namespace) -> list[tuple[str, Path]]:
    """The path of each output that was asked for, once it is known that they can be written."""
    taken = {
        os.path.realpath(os.path.expanduser(path)): role
        for role, path in (
            ("the input", options.file),
            ("the weights' file", getattr(options, "entry_weights", None)),
            ("the checkpoint", options.checkpoint),
        )
        if path is not None
    }
    asked = [("output", given) for given in options.output or ()]
    asked += [] if options.plot is None else [("plot", options.plot)]
    for name, given in asked:
        if role := taken.get(str(check_writable(name, given))):
            raise ValueError(f"{name}={given!r} is also {role}; choose another path")
        if (suffix := Path(given).suffix.lower()) not in SUFFIXES[name]:
            raise ValueError(f"{name}={given!r} must end in {' or '.join(SUFFIXES[name])}")
        if suffix == ".mat":
            require("scipy.io", "writing .mat")
    if options.plot is not None:
        importlib.import_module("torchbsum.plot")
    return [(name, Path(given).expanduser()) for name, given in asked]


def write(result: Result, paths: Sequence[tuple[str, Path]], overwrite: bool) -> list[Path]:
    """Without `overwrite`, a result that finds its path taken goes beside it."""
    written = []
    for name, path in paths:
        if path.exists() and not overwrite:
            path = path.with_suffix(f".interrupted{path.suffix}")
        try:
            with replacing(path) as file:
                _save(result, file, path.suffix.lower())
        except OSError as error:
            raise OSError(f"{name}={str(path)!r} could not be written ({error.strerror})") from None
        written.append(path)
    return written


def _save(result: Result, file: BinaryIO, suffix: str) -> None:
    if suffix in SUFFIXES["plot"]:
        from ._picture import draw  # loads matplotlib

        return draw(result, file, suffix[1:])
    if suffix == ".csv":
        return write_csv(result, file)
    arrays = tucker_arrays(result) if isinstance(result, tucker.Fit) else cp_arrays(result)
    return write_mat(arrays, file) if suffix == ".mat" else np.savez(file, **arrays)
