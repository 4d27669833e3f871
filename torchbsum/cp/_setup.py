"""From the user's options to a problem, its starts, and a run of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._boundary import _arguments
from .._tensor._interface import Data
from .._tensor._memory import budget, parse_limit, survey
from ..core._protocol import Block
from ..core._run._loop import Finished, Observer, run
from ..core._run._stopping import Stopping
from ..core._step._method import Method
from ..core._step._step import Step, step
from ..prox._base import is_built_in
from ._bound import blocks_of
from ._methods import preset_named
from ._modes import parse_modes
from ._problem import LeastSquares
from ._starts import draw_starts, parse_init

SINGLE_TOL = 1e-6  # about ten times what float32 can resolve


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
) -> Setup:
    """Check the arguments of `decompose` that describe the model, and only then read the data."""
    rank = _arguments.integer("rank", rank, 1)
    preset = preset_named(method, lambda0, lambda1)
    rng = _arguments.generator(seed)
    limit = parse_limit(memory_limit)
    modes = parse_modes(constraints, fixed_modes, data, rank)
    starts = parse_init(init, n_starts, data, rank, modes)

    work = preset.workload(rank, starts.starts, data.tensors, modes.free)
    data = survey(data, work, limit, starts.scratch_bytes(data, rank))
    allowed = budget(data, work, limit, starts.scratch_bytes(data, rank))
    allowed = allowed._replace(wave=data.agreed(allowed.wave))
    factors = draw_starts(starts, data, rank, modes, rng)
    return Setup(LeastSquares(data, modes, preset, allowed, starts.starts), factors, starts.chosen)


def for_precision(stopping: Stopping, tol: Any, data: Data) -> Stopping:
    """The default tolerance follows the precision of the input."""
    single = data.given_dtype.to_real() == torch.float32
    return replace(stopping, tol=SINGLE_TOL) if tol is None and single else stopping


def run_method(
    problem: LeastSquares,
    values: Sequence[Tensor],
    stopping: Stopping,
    observers: Sequence[Observer],
    blocks: Sequence[Block] | None = None,
) -> Finished:
    """Run the problem's method, in waves that keep to its budget."""
    preset = problem.preset
    method = Method(blocks or blocks_of(problem), preset.rule, extrapolate=preset.extrapolate)
    wave = problem.budget.wave
    wave_size = (wave.starts, wave.tensors)[: problem.batch_dims]
    # Without autograd's books a small step is a fifth quicker, but a user's prox may need them.
    ours = all(is_built_in(prox) for prox in method.proxes.values())
    stepper = _inference_step if ours else step
    return run(problem, values, method, stopping, observers, wave_size=wave_size, step=stepper)


def _inference_step(*arguments: Any) -> Step:
    with torch.inference_mode():
        return step(*arguments)
