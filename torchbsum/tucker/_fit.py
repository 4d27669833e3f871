"""The result of a Tucker decomposition. Pickles name this module."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._boundary._arrays import as_device
from .._boundary._axes import restored_axes, stored_axes
from .._boundary._files import check_writable
from .._boundary._stored import Format, moved
from .._tensor import _npz
from .._tensor._labelled import LabelledOutcome, axes_of
from .._tensor._multilinear import multiplied

FORMAT = Format("torchbsum Tucker fit")
NPZ = Format("torchbsum tucker fit")
STORED = ("core", "factors", "modes", "error", "objective", "history", "n_iter")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(LabelledOutcome):
    """A Tucker model and how it was reached. It unpacks as `core, factors`.

    Attributes:
        core: Along each decomposed mode its slices are orthogonal, and their norms decrease.
        factors: One (I, rank) matrix with orthonormal columns for each of `modes`.
        modes: Those that were decomposed. The core has the others at their full length.
        error: ‖x − x̂‖ / ‖x‖ over the observed entries.
        objective: ‖x − x̂‖², in float64.
        history: The error after each step.
        n_iter, converged, status: As for `minimize`.
        starts: The same fields for every start, along a leading axis. None in `starts` itself.
    """

    core: Tensor
    factors: list[Tensor]
    modes: tuple[int, ...]
    error: Tensor
    objective: Tensor
    starts: "Fit | None" = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, position: int) -> Any:
        return (self.core, self.factors)[position]

    @property
    def ranks(self) -> tuple[int, ...]:
        """One for each of `modes`."""
        return tuple(factor.shape[-1] for factor in self.factors)

    def to_tensor(self) -> Tensor:
        """The dense tensor that the model stands for."""
        by_mode = dict(zip(self.modes, self.factors, strict=True))
        order = self.core.ndim - self.error.ndim
        return multiplied(self.core, [by_mode.get(mode) for mode in range(order)])

    def numpy(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """A copy of `(core, factors)` as NumPy arrays."""
        core, *factors = (x.numpy(force=True).copy() for x in (self.core, *self.factors))
        return core, factors

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to a file for `tucker.load`. It replaces any there, atomically."""
        FORMAT.write(check_writable("path", path), self._record())

    def __repr__(self) -> str:
        starts = "" if self.starts is None else f", n_starts={len(self.starts.error)}"
        summary = self._summary("error", self.error)
        return f"Fit(ranks={self.ranks}, modes={self.modes}{starts}, {summary})"

    def _record(self) -> dict[str, Any]:
        starts = None if self.starts is None else Fit._record(self.starts)
        return {key: getattr(self, key) for key in STORED} | {
            "status": self._codes,
            "axes": stored_axes(self._axes),
            "starts": starts,
        }


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Fit:
    """The fit that `fit.save` wrote, with its tensors on `device`. No code in the file is run.

    It also opens the command line's .npz file, which holds only the best start.
    """
    target = as_device(device, torch.device("cpu"))
    remedy = "give a file that a Tucker fit's save or `torchbsum tucker --output` wrote"
    arrays = _npz.read_npz(path, [NPZ], remedy)
    if arrays is None:
        return _from_record(moved(FORMAT.read("path", path, remedy), target))
    modes = tuple(arrays["modes"].tolist())
    fields = _npz.common_fields(arrays, modes) | {"core": _npz.tensor_in(arrays, "core")}
    return Fit(
        **moved(fields, target), modes=modes, _axes=_npz.axes_in(arrays, arrays["core"].ndim)
    )


def arrays_of(fit: Fit) -> _npz.Arrays:
    own = {"core": fit.core.numpy(force=True), "modes": fit.modes}
    common = _npz.common_arrays(fit, fit.modes) | _npz.axis_arrays(axes_of(fit))
    return _npz.header(NPZ) | own | common


def _from_record(record: dict[str, Any]) -> Fit:
    fields = {key: record[key] for key in STORED}
    fields["modes"] = tuple(record["modes"])
    starts = record["starts"] and _from_record(record["starts"])
    axes = restored_axes(record.get("axes", ()))
    return Fit(**fields, _codes=record["status"], _axes=axes, starts=starts)
