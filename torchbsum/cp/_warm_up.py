"""Making drawn starts safe for the default method, where entries are missing or constrained."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core._batch import choose
from ..core._run._best import best_start, of_best
from ..core._run._loop import Observer
from ..core._run._stopping import Stopping
from ..prox._base import constraint_of
from ._problem import LeastSquares
from ._run import blocks_of, by_waves, run_blocks
from ._scaling import balanced, scaled_to_data, turned_to_data
from ._starts import Init, draw_starts

# With less missing than this, random starts find the large component by themselves.
LEAST_MISSING = 0.1
# One component is dominant if it leaves less than this share of the squared norm.
DOMINANT_BELOW = 0.3
RANK_ONE_STARTS = 4  # a constant one, and random ones for data of both signs
RANK_ONE_SWEEPS = 6
LEAN = 1.5  # the dominant column's length in each column of a start, whose own is 1
UNPENALISED_SWEEPS = 10


def warmed_up(
    problem: LeastSquares, factors: Sequence[Tensor], starts: range, lockstep: Sequence[Observer]
) -> list[Tensor]:
    """These starts, moved to where their first steps can do no lasting harm.

    Args:
        lockstep: The observers that every run needs, if other processes take part in it.
    """
    modes = problem.modes
    factors = list(factors)
    if not starts or len(modes.free) == 1:
        return factors
    share = problem.data.observed_share
    scarce = problem.by_row and share is not None and share.min() < 1 - LEAST_MISSING
    if scarce and len(modes.unconstrained) == len(factors):
        dominant = _dominant_component(problem, lockstep)
        for_all = [x.expand(len(factors[0]), *x.shape[1:]) for x in dominant]
        factors = by_waves(_leaning, problem, [*factors, *for_all], factors, starts)
    if modes.proxes and modes.unconstrained:
        factors = by_waves(turned_to_data, problem, factors, factors, starts)
    if modes.penalised:
        factors = by_waves(partial(_unpenalised, lockstep), problem, factors, factors, starts)
    return factors


def _dominant_component(problem: LeastSquares, lockstep: Sequence[Observer]) -> list[Tensor]:
    """The unit columns (1, ..., I, 1) of the best fit of rank one, and whether it is dominant."""
    data = problem.data
    budget = problem.budget._replace(wave=problem.budget.wave._replace(rank=1))
    single = LeastSquares(data, problem.modes, problem.preset, budget, RANK_ONE_STARTS)
    init = Init(RANK_ONE_STARTS, False, [None] * len(data.shape))
    factors = draw_starts(init, data, 1, problem.modes, np.random.default_rng(0))
    for factor in factors:
        factor[0] = factor[0].clone().abs().mean(-2, keepdim=True)  # autograd keeps the clone
    stopping = Stopping(RANK_ONE_SWEEPS, tol=0)
    end = run_blocks(single, factors, blocks_of(single), stopping, lockstep).uninterrupted()
    best = best_start(end.objective)
    dominant = of_best(end.history[..., -1], best).square() < DOMINANT_BELOW
    return [*(_unit(of_best(factor, best))[None] for factor in end.values), dominant[None]]


def _leaning(problem: LeastSquares, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """Starts whose components all lean toward the dominant one.

    From a random start, the few entries of a row let it take the wrong sign in that component. The
    rows that disagree then explain each other by growing where nothing was observed.
    """
    *tensors, dominant = tensors
    order = len(tensors) // 2
    factors = tensors[:order]
    leaning = [
        (_unit(factor) + LEAN * column) * (factor != 0)  # empty slices and a scan's padding stay 0
        for factor, column in zip(factors, tensors[order:], strict=True)
    ]
    return choose(dominant, scaled_to_data(problem, leaning), factors)


def _unpenalised(
    lockstep: Sequence[Observer], problem: LeastSquares, factors: Sequence[Tensor]
) -> list[Tensor]:
    """Some sweeps under the constraints alone.

    A random component explains so little that a penalty would erase it, for good, in one step.
    """
    blocks = [
        block._replace(proxes=tuple(map(constraint_of, block.proxes)))
        for block in blocks_of(problem)
    ]
    stopping = Stopping(UNPENALISED_SWEEPS, tol=0)
    end = run_blocks(problem, factors, blocks, stopping, lockstep).uninterrupted()
    modes = problem.modes
    return balanced(end.values, [mode for mode in modes.free if mode not in modes.bounded])


def _unit(factor: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(factor, dim=-2, keepdim=True)
    return factor / norms.where(norms > 0, 1)
