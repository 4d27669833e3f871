"""The files that a run writes: the arrays and the picture."""

import importlib
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._boundary._files import check_writable, replacing
from ..cp._fit import Fit
from ..cp._scan._result import Scan

VERSION = 1  # of the layout in docs/cli.md. A new key leaves it as it is.
SUFFIXES = {"output": (".npz",), "plot": (".png", ".pdf", ".svg")}
SCAN_FIELDS = ("error", "spread", "agreement", "core_consistency", "holdout_error", "degenerate")


def check(options: Namespace) -> dict[str, Path]:
    """The path of each output that was asked for, once it is known that they can be written."""
    taken = {
        os.path.realpath(os.path.expanduser(path)): role
        for role, path in (
            ("the input", options.file),
            ("the weights' file", options.entry_weights),
            ("the checkpoint", options.checkpoint),
        )
        if path is not None
    }
    paths = {}
    for name, suffixes in SUFFIXES.items():
        if (given := getattr(options, name)) is None:
            continue
        if role := taken.get(str(check_writable(name, given))):
            raise ValueError(f"{name}={given!r} is also {role}; choose another path")
        paths[name] = Path(given).expanduser()
        if paths[name].suffix.lower() not in suffixes:
            raise ValueError(f"{name}={given!r} must end in {' or '.join(suffixes)}")
    if "plot" in paths:
        importlib.import_module("torchbsum.plot")
    return paths


def write(
    result: Fit | Scan, names: Sequence[str] | None, paths: dict[str, Path], overwrite: bool
) -> list[Path]:
    """Without `overwrite`, a result that finds its path taken goes beside it."""
    written = []
    for name, path in paths.items():
        if path.exists() and not overwrite:
            path = path.with_suffix(f".interrupted{path.suffix}")
        try:
            with replacing(path) as file:
                if name == "output":
                    np.savez(file, **_arrays(result))
                else:
                    _draw(result, names, file, path.suffix[1:].lower())
        except OSError as error:
            raise OSError(f"{name}={str(path)!r} could not be written ({error.strerror})") from None
        written.append(path)
    return written


def _arrays(result: Fit | Scan) -> dict[str, Any]:
    if isinstance(result, Fit):
        return {"format": "torchbsum cp fit", "version": VERSION, **_fit_arrays(result)}
    arrays = {"format": "torchbsum cp scan", "version": VERSION, "ranks": result.ranks}
    for field in SCAN_FIELDS:
        if (values := getattr(result, field)) is not None:
            arrays[field] = values.numpy()
    for rank, fit in result.items():
        arrays |= {f"rank_{rank}_{key}": value for key, value in _fit_arrays(fit).items()}
    return arrays


def _fit_arrays(fit: Fit) -> dict[str, Any]:
    assert fit.starts is not None
    tensors = {
        "weights": fit.weights,
        **{f"factor_{mode}": factor for mode, factor in enumerate(fit.factors)},
        "error": fit.error,
        "history": fit.history,
        "start_errors": fit.starts.error,
        "objective": fit.objective,
        "huber_delta": fit.huber_delta,
    }
    arrays = {key: t.numpy(force=True) for key, t in tensors.items() if t is not None}
    return arrays | {"status": fit.status, "loss": fit.loss}


def _draw(result: Fit | Scan, names: Sequence[str] | None, file: BinaryIO, form: str) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a display

    from .. import plot

    if isinstance(result, Scan):
        figure = Figure(figsize=(11, 3.5), layout="constrained")
        plot.rank_scan(result, axes=figure.subplots(1, 3))
    else:
        order = len(result.factors)
        rank = len(result.weights)
        height = min(max(3.5, 1.5 + 0.5 * rank), 14)
        figure = Figure(figsize=(5 + 3 * order, height), layout="constrained")
        *modes, last = figure.subplots(1, order + 1, width_ratios=[3] * order + [3.5])
        plot.factors(result, axes=modes, names=names)
        plot.convergence(result, ax=last).set_title("convergence")
        figure.suptitle(f"Rank {rank}, relative error {float(result.error):.4g}")
    figure.savefig(file, format=form, dpi=120)
