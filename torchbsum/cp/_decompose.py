"""CP decomposition in one call."""

import os
from collections.abc import Callable
from typing import Any

import torch

from .._boundary import _arguments
from .._boundary._arrays import is_distributed
from .._tensor._open import Share
from ..core._optimizer import BlockOptimizer
from ..core._run._ledger import DEFAULT_TOL, Stopping
from ..core._run._loop import Callback, Run
from ..core._run._progress import Bar
from ._checkpoint import Checkpoint
from ._collect import best_of, collect, warn_of_trouble
from ._fit import Fit
from ._model import Model

SINGLE_TOL = 1e-6  # about ten times what float32 can resolve


def decompose(
    x: Any,
    rank: int,
    *,
    n_starts: int = 1,
    method: str = "accelerated",
    init: Any = "random",
    seed: int | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
    target_error: float | None = None,
    mask: Any = None,
    constraints: Any = None,
    fixed_modes: Any = (),
    batch_dims: int = 0,
    device: torch.device | str | None = None,
    memory_limit: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
    lambda0: float | None = None,
    lambda1: float | None = None,
) -> Fit:
    """Write `x` as a sum of `rank` outer products, by minimising ‖x − x̂‖² plus any penalties.

    Args:
        x: A tensor or array of order 2 or more, real or complex. NaN marks a missing entry.
            It may be sparse, or a DTensor that all ranks of its mesh pass at once.
        n_starts: How many starts to run, as one batch. The best is returned.
        method: "accelerated", or one of the paper's "als", "proximal", "adaptive", "mbi" and
            "misum". `lambda0` and `lambda1` override the proximal weight λ₀ + λ₁ · error.
        init: "random", "svd", a `(weights, factors)` pair, or a list of factors, each `(I, rank)`,
            `(n_starts, I, rank)` or None to be drawn. An `init` for one start is the first of
            `n_starts`, and the others are random.
        seed: Makes the result repeatable. The global generators are never used.
        max_iter: The most steps of a start: sweeps, or single updates for "mbi" and "misum".
        tol: A start has converged when a step lowers its objective by at most this share. By
            default 1e-8, or 1e-6 in single precision. 0 turns the test off.
        target_error: A start stops on reaching this relative error.
        mask: True or 1 where `x` is observed. It broadcasts against `x`.
        constraints: A `prox` object for all modes, or a dict of them by mode.
        fixed_modes: Modes whose factors stay as `init` gives them.
        batch_dims: How many leading axes of `x` index separate tensors.
        device: Where to compute. By default, where `x` is.
        memory_limit: A bound on the extra memory, in bytes or as text such as "2GB".
        checkpoint: A file to save the run to from time to time. The same call resumes it, also
            with a higher `max_iter`, to the result of an unbroken run.
        progress: Whether to show a bar. By default, only on long runs in a terminal or notebook.
        callback: Called after each step with an object that has `step`, `value` (the error of
            every start) and `running`. Return True to stop.

    Returns:
        The best start, with all of them in its `starts`. Ctrl-C returns the best so far.
    """
    if is_distributed(x):
        arguments = dict(locals())
        from ._across_ranks import across_ranks  # only now: DTensor is slow to import

        return across_ranks(decompose, **arguments)
    stopping, bar = stopping_rule(max_iter, tol, target_error), Bar(progress, "error")
    _arguments.function("callback", callback)
    file = None
    if checkpoint is not None:
        options = {"tol": tol, "target_error": target_error, "lambda0": lambda0, "lambda1": lambda1}
        file = Checkpoint(checkpoint, rank=rank, method=method, init=init, seed=seed, **options)
        init = file.init
    model = Model(
        x,
        rank,
        n_starts=n_starts,
        method=method,
        init=init,
        seed=seed,
        mask=mask,
        constraints=constraints,
        fixed_modes=fixed_modes,
        batch_dims=batch_dims,
        device=device,
        memory_limit=memory_limit,
        lambda0=lambda0,
        lambda1=lambda1,
    )
    if model._method.relative and not isinstance(init, str) and max_iter:
        model._rescale()
    engine = x.engine(model, file) if isinstance(x, Share) else None
    run = run_of(model, stopping(model), bar, callback, file, engine)
    fit = best_of(*collect(model, run.finish()))
    warn_of_trouble(fit, len(model._modes.free))
    return fit


def stopping_rule(max_iter: Any, tol: Any, target_error: Any) -> Callable[[Model], Stopping]:
    """Check the options at once. The default `tol` has to wait for the model's precision."""
    target = None if target_error is None else _arguments.real("target_error", target_error)
    single, double = (
        Stopping(max_iter, default if tol is None else tol, target)
        for default in (SINGLE_TOL, DEFAULT_TOL)
    )
    return lambda model: single if model._dtype.to_real() == torch.float32 else double


def run_of(
    model: Model,
    stopping: Stopping,
    bar: Bar,
    callback: Callback | None = None,
    file: Checkpoint | None = None,
    engine: Callable[..., Run] | None = None,
) -> Run:
    """The engine's run of a model by its method."""
    method, wave = model._method, model._budget.wave
    opt = BlockOptimizer(
        model.blocks(),
        rule=method.rule,
        extrapolate=method.extrapolate,
        batch_dims=model.batch_dims,
    )
    return (engine or (Run if file is None else file.runner(model)))(
        opt,
        model.loss,
        stopping,
        bar=bar,
        callback=callback,
        select=model._select,
        wave=(wave.starts, wave.tensors)[: model.batch_dims],
        report=True,
    )
