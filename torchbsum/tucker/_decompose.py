"""Tucker decomposition in one call."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from .._boundary import _arguments
from .._boundary._precision import without_autocast
from .._boundary._stored import Format
from .._boundary._warnings import warn
from .._tensor._available import explaining_exhaustion
from .._tensor._dense import Dense
from .._tensor._inputs import plain_inputs
from .._tensor._labelled import with_axes
from .._tensor._open import unrounded
from ..core._run._checkpoint import Checkpoint
from ..core._run._loop import Observer
from ..core._run._progress import Bar, Callback
from ..core._run._race import Race
from ..core._run._stopping import Stopping
from ._fit import Fit
from ._job import COMPLETE_TOL, by_default, fitted, uninterrupted, warn_of_gaps
from ._ranks import Ranks, parse_modes, parse_ranks
from ._setup import Setup, open_dense, set_up
from ._starts import Init, parse_init
from ._target import ranks_for

CHECKPOINT = Format("torchbsum Tucker checkpoint")
RECORDED = ("n_starts", "init", "seed", "tol", "target_error", "keep")
QUICK_SWEEPS = (1, 60)  # of a fit that only judges ranks: for complete data, and with holes


@torch.no_grad()
@without_autocast
@explaining_exhaustion()
def decompose(
    x: Any,
    ranks: Any = None,
    modes: Any = None,
    *,
    n_starts: int = 1,
    init: Any = "svd",
    seed: int | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
    target_error: float | None = None,
    mask: Any = None,
    fixed_modes: Any = (),
    batch_dims: int = 0,
    device: torch.device | str | None = None,
    memory_limit: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
    keep: int | None = None,
) -> Fit:
    """Write `x` as a core times an orthonormal factor along each mode, by minimising ‖x − x̂‖².

    The arguments not listed here are those of `cp.decompose`.

    Args:
        x: A dense tensor or array of order 2 or more, real or complex. NaN marks a missing entry.
        ranks: One for each of `modes`, or one for all.
        modes: Those to decompose. By default, all.
        init: The first start: "svd" (sequentially truncated), "random", a `(core, factors)` pair
            or a list of factors. The other starts are random.
        tol: A start has converged when a sweep lowers its objective by at most this share. By
            default 1e-5, or sooner if the gains shrink fast. With entries missing, as for CP.
        target_error: Without `ranks`, small ones are chosen that meet this relative error. With
            them, a start stops on reaching it.

    Returns:
        The best start, with all of them in its `starts`. Ctrl-C returns the best so far.
    """
    x, options, axes = plain_inputs(x, locals())
    stopping = Stopping.checked(max_iter, tol, target_error)
    observers: list[Observer] = [Bar(progress, "error"), Callback(callback)]
    saver = None if checkpoint is None else Checkpoint(checkpoint, CHECKPOINT)
    race = None if keep is None else Race(_arguments.integer("keep", keep, 1))
    data = open_dense(x, options)
    unrounded(data, saver is not None and saver.is_double)
    listed = parse_modes(modes, len(data.shape))
    target = stopping.target
    if ranks is None:
        setup = _for_target(data, listed, target, options)
        stopping = replace(stopping, target=None)
    else:
        chosen = parse_ranks(ranks, listed, data.shape)
        setup = set_up(data, chosen, parse_init(options["init"], chosen, data), options)

    if saver is not None:
        found = [value.shape[-1] for value in setup.values[: len(listed)]]
        call = {name: options[name] for name in RECORDED} | {"ranks": found, "modes": listed}
        call |= {"fixed_modes": sorted(setup.fixed), "batch_dims": len(data.batch)}
        saver.belongs_to(call, data.described(), {})
        observers.insert(0, saver)
    if race is not None and race.keep < setup.problem.starts:
        observers.insert(0, race)
    if tol is None:
        stopping = by_default(stopping, setup.problem)
    fit = fitted(setup, stopping, observers)
    warn_of_gaps(setup.problem, fit)
    if ranks is None and (worst := float(fit.error.max())) > (target or 0):
        warn(
            f"target_error={target} is not met: the largest ranks, {fit.ranks}, leave an error of "
            f"{worst:.3g}. Raise it, or convert the data to float64."
        )
    return with_axes(fit, axes)


def _for_target(
    data: Dense, modes: list[int], target: float | None, options: Mapping[str, Any]
) -> Setup:
    if target is None:
        raise TypeError("give ranks, or a target_error for which they are to be chosen")
    if not (isinstance(init := options["init"], str) and init == "svd"):
        raise ValueError("init needs ranks; with target_error alone, leave it out")

    smallest = set_up(data, dict.fromkeys(modes, 1), Init(), options).problem  # it reads the data
    data = smallest.data

    def quick(ranks: Ranks, init: Init) -> Fit:
        setup = set_up(data, ranks, init, {**options, "n_starts": 1})
        sweeps = QUICK_SWEEPS[setup.problem.has_core]
        return uninterrupted(fitted(setup, Stopping(sweeps, COMPLETE_TOL)))

    ranks, start = ranks_for(target, modes, data, quick, complete=not smallest.has_core)
    return set_up(data, ranks, start, options)
