"""The command line's .npz files: the keys that every kind of fit has. See docs/cli.md."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .._boundary._axes import Axes, Axis
from .._boundary._files import as_path
from .._boundary._stored import Format
from ..core._result import STATUS

Arrays = dict[str, Any]

AXIS_KEYS = ("name", "coords", "unit")


def header(form: Format) -> Arrays:
    return {"format": form.kind, "version": form.version}


def read_npz(path: Any, forms: Sequence[Format], remedy: str) -> Arrays | None:
    """None if the file is no .npz at all."""
    file = as_path("path", path)
    given = f"path={os.fspath(path)!r}"
    if not zipfile.is_zipfile(file):
        return None
    try:
        with np.load(file, allow_pickle=False) as archive:
            if not all(name.endswith(".npy") for name in archive.zip.namelist()):
                return None
            kind = str(archive.get("format"))
            form = next((form for form in forms if form.kind == kind), None)
            arrays = dict(archive) if form else {}
    except MemoryError:
        raise
    except Exception as error:  # damage can surface as nearly any exception
        raise ValueError(f"{given} is truncated or damaged; {remedy}") from error
    if form is None:
        raise ValueError(f"{given} is not a {forms[0].kind}; {remedy}")
    return form.upgraded(given, arrays | {"version": np.asarray(arrays.get("version")).tolist()})


def axis_arrays(axes: Axes) -> Arrays:
    return {
        f"{key}_{mode}": value
        for mode, axis in enumerate(axes)
        for key, value in zip(AXIS_KEYS, axis, strict=True)
        if value is not None
    }


def axes_in(arrays: Mapping[str, Any], order: int) -> Axes:
    keys = [[f"{key}_{mode}" for key in AXIS_KEYS] for mode in range(order)]
    if not any(key in arrays for own in keys for key in own):
        return ()
    return tuple(Axis.of(*map(arrays.get, own)) for own in keys)


def common_arrays(fit: Any, modes: Sequence[int]) -> Arrays:
    tensors = {
        **{f"factor_{mode}": factor for mode, factor in zip(modes, fit.factors, strict=True)},
        "error": fit.error,
        "objective": fit.objective,
        "history": fit.history,
        "start_errors": fit.starts.error,
    }
    return {key: t.numpy(force=True) for key, t in tensors.items()} | {"status": fit.status}


def common_fields(arrays: Mapping[str, Any], modes: Sequence[int]) -> dict[str, Any]:
    return {
        "factors": [tensor_in(arrays, f"factor_{mode}") for mode in modes],
        **{key: tensor_in(arrays, key) for key in ("error", "objective", "history")},
        "n_iter": torch.tensor(len(arrays["history"]), device="cpu"),
        "_codes": torch.tensor(STATUS.index(str(arrays["status"])), device="cpu"),
    }


def tensor_in(arrays: Mapping[str, Any], key: str) -> Any:
    return torch.from_numpy(arrays[key]) if key in arrays else None
