"""`decompose(checkpoint=...)`: the file, and the proof that it belongs to this very call."""

import functools
import numbers
import os
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._boundary._arrays import as_tensor
from .._boundary._files import check_writable
from .._boundary._stored import Format, checksum
from .._boundary._warnings import warn
from ..core._run._checkpoint import ResumableRun, State
from ..core._run._loop import Run
from ._model import Model

FORMAT = Format("torchbsum CP checkpoint", 1)
REMEDY = "give another path, or delete the file to start afresh"
LONGEST_DESCRIPTION = 60
DEEPEST_DESCRIPTION = 8  # an object of the user's may refer to itself


class Checkpoint:
    """A path that can be written, and what it holds already.

    Args:
        options: The arguments that decide the result, except for `x`, `mask` and `max_iter`.
    """

    def __init__(self, path: Any, **options: Any) -> None:
        self.path = check_writable("checkpoint", path)
        self.name = f"checkpoint={os.fspath(path)!r}"
        self.options = options
        self.saved = FORMAT.read("checkpoint", path, REMEDY) if self.path.exists() else None

    @property
    def init(self) -> Any:
        """The file's factors replace those of the model, so a costly start is not made again."""
        init = self.options["init"]
        return "random" if self.saved and isinstance(init, str) and init == "svd" else init

    def runner(self, model: Model, kind: "Callable[..., _Run] | None" = None) -> Callable[..., Run]:
        """Stands in for `Run`: the run is saved here, and begins where the file left off."""
        return functools.partial(self._run, model, kind or _Run)

    def _run(self, model: Model, kind: "Callable[..., _Run]", *args: Any, **options: Any) -> Run:
        data = model._whole
        given = self.options | {
            "n_starts": len(model.factors[0]),
            "batch_dims": len(model._batch),
            "constraints": model._modes.proxes or None,
            "fixed_modes": sorted(set(range(len(data.shape))) - set(model._modes.free)),
        }
        self.call = {name: _label(value) for name, value in given.items()}
        self.call |= {"x.shape": str((*model._batch, *data.shape)), "precision": str(model._dtype)}
        if self.saved is not None:
            self._check_call(self.saved["call"])
        self.checksum = data.checksum()
        run = kind(*args, save=self._save, **options)
        run.model = model
        if self.saved is not None:
            self._check_run(self.saved, run.ledger.stopping.max_iter)
            run.resume(self.saved["run"])
            self.saved = None
        return run

    def _check_call(self, saved: dict[str, str]) -> None:
        if differences := [
            f"{name}={saved.get(name)}, not {label}"
            for name, label in self.call.items()
            if saved.get(name) != label
        ]:
            raise ValueError(
                f"{self.name} is of a call with {', and '.join(differences)}; "
                f"repeat that call, {REMEDY}"
            )

    def _check_run(self, saved: dict[str, Any], max_iter: int) -> None:
        if saved["checksum"] != self.checksum:
            raise ValueError(
                f"{self.name} is of other data: x or mask differs in some entry, or in its "
                f"layout in memory; pass the same data, {REMEDY}"
            )
        if (steps := len(saved["run"]["history"])) > max_iter:
            raise ValueError(
                f"{self.name} has taken {steps} steps, more than max_iter={max_iter}; "
                f"raise max_iter to at least {steps}, {REMEDY}"
            )

    def _save(self, state: State) -> None:
        try:
            FORMAT.write(self.path, {"call": self.call, "checksum": self.checksum, "run": state})
        except OSError as error:  # a full disk must not end the run that it was meant to protect
            warn(f"{self.name} could not be saved ({error}); the fit itself is not affected")


class _Run(ResumableRun):
    """Normal equations that one step leaves to the next were rounded as its sweep's plan does."""

    model: Model

    def _shared(self) -> Any:
        model = self.model
        modes = [mode for mode in model._modes.free if ("equations", mode) in model._memo]
        return model._factors.sweep, modes

    def _share(self, shared: Any) -> None:
        self.model._factors.sweep, modes = shared
        for mode in modes:
            self.model._equations(mode)


def _label(value: Any) -> str:
    """Text that is the same for equal options in any process, and short enough for a message."""
    text = _describe(value, DEEPEST_DESCRIPTION)
    if len(text) <= LONGEST_DESCRIPTION:
        return text
    return f"{text[: LONGEST_DESCRIPTION // 2]}… #{zlib.crc32(text.encode()):08x}"


def _describe(value: Any, depth: int) -> str:
    if isinstance(value, Tensor | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return repr(value).removesuffix(".0")
    if value is None or isinstance(value, str | complex):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        return f"array{tuple(value.shape)} #{checksum([as_tensor('an array', value)]):08x}"
    if depth == 0:
        return "…"
    if isinstance(value, Mapping):
        pairs = (f"{key}: {_describe(item, depth - 1)}" for key, item in value.items())
        return f"{{{', '.join(sorted(pairs))}}}"
    if hasattr(value, "__len__") and hasattr(value, "__iter__"):
        return f"[{', '.join(_describe(item, depth - 1) for item in value)}]"
    # The private attributes of our own operators follow from the public ones.
    ours = type(value).__module__.startswith("torchbsum.")
    fields = (
        f"{name}={_describe(item, depth - 1)}"
        for name, item in sorted(getattr(value, "__dict__", {}).items())
        if not (ours and name.startswith("_"))
    )
    return f"{getattr(value, '__qualname__', type(value).__name__)}({', '.join(fields)})"
