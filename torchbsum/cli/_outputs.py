"""The files that a run writes: the arrays and the picture."""

import importlib
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import tucker
from .._boundary._files import check_writable, replacing
from ..cp._fit import Fit
from ..cp._scan._result import Scan

VERSION = 1  # of the layout in docs/cli.md. A new key leaves it as it is.
SUFFIXES = {"output": (".npz",), "plot": (".png", ".pdf", ".svg")}
SCAN_FIELDS = ("error", "spread", "agreement", "core_consistency", "holdout_error", "degenerate")
DRAWN_COLUMNS = 3  # of each Tucker factor

Result = Fit | Scan | tucker.Fit


def check(options: Namespace) -> dict[str, Path]:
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
    result: Result, names: Sequence[str] | None, paths: dict[str, Path], overwrite: bool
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


def _arrays(result: Result) -> dict[str, Any]:
    if isinstance(result, tucker.Fit):
        own = {"core": result.core.numpy(force=True), "modes": result.modes}
        arrays = _common_arrays(result, result.modes)
        return {"format": "torchbsum tucker fit", "version": VERSION, **own, **arrays}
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
    arrays = {"weights": fit.weights.numpy(force=True), "loss": fit.loss}
    if fit.huber_delta is not None:
        arrays["huber_delta"] = fit.huber_delta.numpy(force=True)
    return arrays | _common_arrays(fit, range(len(fit.factors)))


def _common_arrays(fit: Fit | tucker.Fit, modes: Sequence[int]) -> dict[str, Any]:
    assert fit.starts is not None and fit.objective is not None
    tensors = {
        **{f"factor_{mode}": factor for mode, factor in zip(modes, fit.factors, strict=True)},
        "error": fit.error,
        "objective": fit.objective,
        "history": fit.history,
        "start_errors": fit.starts.error,
    }
    return {key: t.numpy(force=True) for key, t in tensors.items()} | {"status": fit.status}


def _draw(result: Result, names: Sequence[str] | None, file: BinaryIO, form: str) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a display

    from .. import plot

    if isinstance(result, Scan):
        figure = Figure(figsize=(11, 3.5), layout="constrained")
        plot.rank_scan(result, axes=figure.subplots(1, 3))
    elif isinstance(result, tucker.Fit):
        figure = Figure(figsize=(4 + 3 * len(result.modes), 3.5), layout="constrained")
        *panels, last = figure.subplots(1, len(result.modes) + 1)
        for panel, mode, factor in zip(panels, result.modes, result.factors, strict=True):
            panel.plot(factor[:, :DRAWN_COLUMNS].real.numpy(force=True), linewidth=1)
            panel.set_title(f"mode {mode}" if names is None else names[mode], parse_math=False)
        plot.convergence(result, ax=last).set_title("convergence")
        error = float(result.error)
        figure.suptitle(f"Leading columns at ranks {result.ranks}, relative error {error:.4g}")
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
