"""`torchbsum cp`: read, fit, write, summarise."""

import os
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import cp, prox
from .._boundary._labels import label
from .._tensor._available import explaining_exhaustion
from ..core._run._checkpoint import REMEDY
from ..cp._fit import Fit
from ..cp._job import CHECKPOINT
from ..cp._scan._job import was_interrupted
from ..cp._scan._result import Scan
from . import _outputs
from ._examples import load_example
from ._read import read

NEAR_BEST = 1e-3  # starts whose error is within this share of the best are counted
MOST_WEIGHTS = 10
EXPLAINED = {
    "squared": "the sum of squares",
    "poisson": "the deviance",
    "bernoulli": "the deviance",
    "huber": "Huber's loss",
}
PASSED_ON = (
    "method",
    "max_iter",
    "tol",
    "seed",
    "device",
    "memory_limit",
    "checkpoint",
    "holdout",
    "loss",
    "huber_delta",
    "absent",
)
# What the command passed as `tol`, to a fit and to a scan, when it had defaults of its own.
FORMER_TOL = (1e-4, 1e-6)


@explaining_exhaustion()
def run(options: Namespace) -> bool:
    """Returns False if Ctrl-C cut the fit short."""
    paths = _outputs.check(options)
    if options.tol is None and options.checkpoint is not None:
        options.tol = _former_tol(Path(options.checkpoint), not isinstance(options.rank, int))
    if options.example is None:
        x = read(options.file, options.key)
        mask = None
        names = None
    else:
        x, mask, names = load_example(options.example)

    def say(text: object) -> None:
        if not options.quiet:
            print(text, flush=True)

    say(f"{options.example or options.file}: {_describe(x)}")
    began = time.perf_counter()
    result = _fit(x, mask, options)
    seconds = time.perf_counter() - began
    whole = not (result.interrupted if isinstance(result, Scan) else was_interrupted(result))
    try:
        say(result if isinstance(result, Scan) else _summary(result, options.tol))
        say(f"{'Fitted in' if whole else 'Interrupted after'} {seconds:.1f} s")
    finally:  # a reader of the summary that has gone away must not cost the result
        written = _outputs.write(result, names, paths, overwrite=whole)
    if written:
        say(f"Wrote {' and '.join(map(os.fspath, written))}")
    return whole


def _fit(x: Any, mask: Any, options: Namespace) -> Fit | Scan:
    arguments: dict[str, Any] = {name: getattr(options, name) for name in PASSED_ON} | {
        "n_starts": options.starts,
        "keep": options.keep,
        "mask": mask,
        "entry_weights": options.entry_weights and read(options.entry_weights, None),
        "constraints": prox.NonNegative() if options.non_negative else None,
        "progress": False if options.quiet else None,
    }
    given = {name: value for name, value in arguments.items() if value is not None}
    if isinstance(options.rank, int):
        return cp.decompose(x, options.rank, **given)
    return cp.scan_ranks(x, options.rank, **given)


def _former_tol(checkpoint: Path, scan: bool) -> float | None:
    """So that the same command resumes what it began under another default."""
    file = min(checkpoint.glob("fit-*.pt"), default=None) if scan else checkpoint
    if file is None or not file.is_file():
        return None
    call = CHECKPOINT.read("checkpoint", file, REMEDY)["call"]
    tol = FORMER_TOL[scan]
    # A scan records the library's default too, which in single precision is the same number.
    is_default = scan and call.get("precision") in ("torch.float32", "torch.complex64")
    return tol if call.get("tol") == label(tol) and not is_default else None


def _describe(x: Any) -> str:
    shape = " x ".join(map(str, x.shape))
    if hasattr(x, "nnz"):
        return f"{shape}, sparse with {x.nnz:,} entries"
    return f"{shape}, {str(x.dtype).removeprefix('torch.')}"


def _summary(fit: Fit, tol: float | None) -> str:
    assert fit.starts is not None
    errors = fit.starts.error
    error = float(fit.error)
    weights = [f"{weight:.4g}" for weight in fit.weights.tolist()]
    endings = {"max_iter": "stopped by --max-iter"}
    if tol is not None:
        endings["converged"] = f"converged to --tol {tol:g}"
    lines = {
        "rank": str(len(weights)),
        "error": f"{error:.6g} (explains {1 - error**2:.2%} of {EXPLAINED[fit.loss]})",
        "steps": f"{int(fit.n_iter)}, {endings.get(fit.status, fit.status)}",
        "weights": " ".join(weights[:MOST_WEIGHTS]) + " ..." * (len(weights) > MOST_WEIGHTS),
    }
    if fit.loss != "squared":
        delta = "" if fit.huber_delta is None else f" with delta {fit.huber_delta:.4g}"
        lines["loss"] = f"{fit.loss}{delta}, objective {fit.objective:.8g}"
    if len(errors) > 1:
        alike = int((errors <= error * (1 + NEAR_BEST)).sum())
        dropped = int((fit.starts.status == "dropped").sum())
        tally = f"{int(fit.starts.converged.sum())} converged" + f", {dropped} were dropped" * (
            dropped > 0
        )
        lines["starts"] = (
            f"{len(errors)}, of which {tally} and {alike} "
            f"came within {NEAR_BEST:.1%} of the best; worst {float(errors.max()):.6g}"
        )
    return "\n".join(f"  {name:8} {text}" for name, text in lines.items())
