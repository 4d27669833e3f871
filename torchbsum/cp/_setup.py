"""From the user's options to a problem and its starts."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._boundary import _arguments
from .._tensor._interface import Data
from .._tensor._memory import budget, check_rank, parse_limit, survey
from ..core._run._stopping import NEGLIGIBLE_GAIN, SINGLE_TOL, Stopping
from ._losses._choice import SQUARED, Loss
from ._methods import Preset, preset_named
from ._modes import Modes, parse_modes
from ._problem import LeastSquares
from ._starts import draw_starts, parse_init

NEGLIGIBLE_LIKELIHOOD = 1e-6  # most of a likelihood's error is noise that no model explains


class Setup(NamedTuple):
    problem: LeastSquares
    factors: list[Tensor]
    chosen: int
    """How many of the starts are the user's. They come first."""


def set_up(
    data: Data,
    rank: Any,
    *,
    n_starts: Any,
    method: Any,
    init: Any,
    seed: Any,
    constraints: Any,
    fixed_modes: Any,
    memory_limit: Any = None,
    lambda0: Any = None,
    lambda1: Any = None,
    ridge: Any = None,
    loss: Loss = SQUARED,
) -> Setup:
    """Check the arguments of `decompose` that describe the model, and only then read the data."""
    rank = _arguments.integer("rank", rank, 1)
    preset = preset_named(method, lambda0, lambda1, ridge)
    loss.check_method({"method": method, "lambda0": lambda0, "lambda1": lambda1, "ridge": ridge})
    rng = _arguments.generator(seed)
    limit = parse_limit(memory_limit)
    check_rank(data, rank)
    modes = loss.constrained(parse_modes(constraints, fixed_modes, data, rank))
    starts = parse_init(init, n_starts, data, rank, modes)

    work = preset.workload(rank, starts.starts, data, modes)
    data = survey(data, work, limit, starts.scratch_bytes(data, rank))
    allowed = budget(data, work, limit, starts.scratch_bytes(data, rank))
    allowed = allowed._replace(wave=data.agreed(allowed.wave))
    problem = loss.kind(data, modes, preset, allowed, starts.starts)
    factors = loss.feasible(
        draw_starts(starts, data, rank, modes, rng, problem.start_norm()), starts.given
    )
    return Setup(problem, factors, starts.chosen)


def for_precision(stopping: Stopping, tol: Any, data: Data) -> Stopping:
    """The default tolerance follows the precision of the input."""
    single = data.given_dtype.to_real() == torch.float32
    return replace(stopping, tol=SINGLE_TOL) if tol is None and single else stopping


def without_crawl(
    stopping: Stopping, tol: Any, preset: Preset, modes: Modes, loss: Loss
) -> Stopping:
    """By default, if the error is all that is minimised and no target is set for it."""
    if tol is None and preset.relative and not modes.penalised and stopping.target is None:
        share = NEGLIGIBLE_LIKELIHOOD if loss.kind.is_likelihood else NEGLIGIBLE_GAIN
        return replace(stopping, negligible=share)
    return stopping
