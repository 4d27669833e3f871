"""CP's blocks on the engine, within the problem's budget of memory."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core._batch import put, take
from ..core._protocol import Block, Bound, is_multiplicative
from ..core._run._loop import Finished, Observer, run
from ..core._run._members import Wave
from ..core._run._stopping import Stopping
from ..core._step._method import Method
from ..core._step._step import Step, step
from ..prox._base import is_built_in
from ._bound import Effort, FactorBound
from ._problem import LeastSquares
from ._ridge import RidgedBound


def bounds_of(problem: LeastSquares) -> tuple[Callable[..., Bound], Callable[..., Bound]]:
    """Without the default method's guards, and with them."""
    return problem.bounds or (FactorBound, RidgedBound)


def blocks_of(
    problem: LeastSquares, bound: Callable[..., Bound] | None = None, effort: Effort | None = None
) -> list[Block]:
    """One for each mode that is not fixed, by default with the bound of the problem's method."""
    if bound is None:
        bound = bounds_of(problem)[problem.preset.relative]
    if effort is not None:
        bound = partial(bound, effort=effort)
    return [Block.of(mode, bound, problem.modes.proxes.get(mode)) for mode in problem.modes.free]


def run_blocks(
    problem: LeastSquares,
    values: Sequence[Tensor],
    blocks: Sequence[Block],
    stopping: Stopping,
    observers: Sequence[Observer],
    *,
    shrink: bool = True,
) -> Finished:
    preset = problem.preset
    interior = [block.slots[0] for block in blocks if is_multiplicative(block.bound)]
    method = Method(blocks, preset.rule, extrapolate=preset.extrapolate, interior=interior)
    # Without autograd's books a small step is a fifth quicker, but a user's prox may need them.
    ours = all(is_built_in(prox) for prox in problem.modes.proxes.values())
    take_step = _inference_step if ours and not torch.is_grad_enabled() else step
    return run(
        problem,
        values,
        method,
        stopping,
        observers,
        wave_size=_size(problem),
        shrink=shrink,
        step=take_step,
    )


def by_waves(
    function: Callable[..., Sequence[Tensor]],
    problem: LeastSquares,
    tensors: Sequence[Tensor],
    into: Sequence[Tensor],
    starts: range | np.ndarray | None = None,
) -> list[Tensor]:
    """`into`, with these starts replaced by `function(their problem, their part of tensors)`."""
    batch = into[0].shape[: problem.batch_dims]
    positions = np.array(range(batch[0]) if starts is None else starts)
    chosen = Wave((positions, *map(np.arange, batch[1:])), None, {})
    results = list(into)
    for members, _, _ in chosen.cut(_size(problem)) if all(chosen.shape) else ():
        part = problem if tuple(map(len, members)) == batch else problem.select(members)
        parts = function(part, [take(tensor, members) for tensor in tensors])
        results = [put(whole, members, new) for whole, new in zip(results, parts, strict=True)]
    return results


def _size(problem: LeastSquares) -> tuple[int, ...]:
    return problem.budget.wave.size[: problem.batch_dims]


def _inference_step(*arguments: Any) -> Step:
    with torch.inference_mode():
        return step(*arguments)
