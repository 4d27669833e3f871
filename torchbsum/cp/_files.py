"""Opening stored results, and CP's part of the command line's .npz layout."""

import os
from collections.abc import Mapping
from typing import Any

import torch

from .._boundary._arrays import as_device
from .._boundary._axes import Axes
from .._boundary._stored import Format, moved
from .._tensor import _npz
from .._tensor._labelled import axes_of
from ._fit import FORMAT, Fit, from_record
from ._scan._result import Scan

NPZ_FIT = Format("torchbsum cp fit")
NPZ_SCAN = Format("torchbsum cp scan")
SCAN_FIELDS = ("error", "spread", "agreement", "core_consistency", "holdout_error", "degenerate")
REMEDY = (
    "give a file that fit.save or `torchbsum cp --output` wrote (a checkpoint goes to "
    "decompose's checkpoint=)"
)


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Any:
    """The `Fit` that `fit.save` wrote, with its tensors on `device`. No code in the file is run.

    It also opens the command line's .npz file, as a fit or a scan. That holds only the best start,
    so `starts` is None.
    """
    target = as_device(device, torch.device("cpu"))
    arrays = _npz.read_npz(path, (NPZ_FIT, NPZ_SCAN), REMEDY)
    if arrays is None:
        return from_record(moved(FORMAT.read("path", path, REMEDY), target))
    if arrays["format"] == NPZ_FIT.kind:
        return _fit_in(arrays, "", target)
    fits = {rank: _fit_in(arrays, f"rank_{rank}_", target) for rank in arrays["ranks"].tolist()}
    interrupted = any(fit.status == "interrupted" for fit in fits.values())
    fields = {key: _npz.tensor_in(arrays, key) for key in SCAN_FIELDS}
    return Scan(fits, bool(arrays.get("interrupted", interrupted)), **fields)


def arrays_of(result: Fit | Scan) -> _npz.Arrays:
    if isinstance(result, Fit):
        return _npz.header(NPZ_FIT) | _fit_arrays(result) | _npz.axis_arrays(axes_of(result))
    arrays = _npz.header(NPZ_SCAN) | {"ranks": result.ranks, "interrupted": result.interrupted}
    arrays |= {"suggested_rank": result.suggested_rank}
    for field in SCAN_FIELDS:
        if (values := getattr(result, field)) is not None:
            arrays[field] = values.numpy()
    for rank, fit in result.items():
        arrays |= {f"rank_{rank}_{key}": value for key, value in _fit_arrays(fit).items()}
    return arrays | _npz.axis_arrays(axes_of(result[result.ranks[0]]))


def _fit_arrays(fit: Fit) -> _npz.Arrays:
    tensors = {"weights": fit.weights, "bounded": fit.bounded, "huber_delta": fit.huber_delta}
    arrays = {key: t.numpy(force=True) for key, t in tensors.items() if t is not None}
    return {"loss": fit.loss, **arrays} | _npz.common_arrays(fit, range(len(fit.factors)))


def _fit_in(arrays: Mapping[str, Any], prefix: str, device: torch.device) -> Fit:
    own = {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}
    order = sum(key.startswith("factor_") for key in own)
    fields = _npz.common_fields(own, range(order))
    fields |= {k: _npz.tensor_in(own, k) for k in ("weights", "bounded", "huber_delta") if k in own}
    axes: Axes = _npz.axes_in(arrays, order)
    return Fit(**moved(fields, device), loss=str(own.get("loss", "squared")), _axes=axes)
