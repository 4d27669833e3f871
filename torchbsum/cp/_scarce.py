"""Preparing drawn starts where much is missing, so that they do not go astray."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._tensor._observations import Observations
from .._tensor._singular import singular_vectors
from ..core._batch import choose
from ..core._iterate import Iterate
from ..core._protocol import Update
from ..core._run._best import best_start, of_best
from ..core._run._loop import Finished, Observer
from ..core._run._stopping import Stopping
from ._bound import FactorBound
from ._methods import for_each_system
from ._problem import LeastSquares
from ._ridge import observed_sizes
from ._run import blocks_of, by_waves, run_blocks
from ._scaling import balanced, scaled_to_data, unit, within
from ._solvers import curvature
from ._starts import Init, draw_starts

# With less missing than this, random starts find the large component by themselves.
LEAST_MISSING = 0.1
# One component is dominant if it leaves less than this share of the squared norm.
DOMINANT_BELOW = 0.3
# Or if it is the data's mean level, however noisy: its columns have this cosine with a constant.
LEVEL_COSINE = 0.7
RANK_ONE_STARTS = 4  # a constant one, and random ones for data of both signs
RANK_ONE_SWEEPS = 6
LEAN = 1.5  # the dominant column's length in each column of a start, whose own is 1
SPECTRAL_LEAN = 4  # times that, for a singular vector: with less, one start in four misses one
ANNEALED_SWEEPS = 10
ANNEALED_RIDGE = (0.5, 0.1)  # in the first of them and the last, over a typical row's curvature
# With Gaussian factors and five entries to a parameter, over half of all starts miss a component.
# Each exchange finds it for about a third of those.
EXCHANGES = 24
MISSED_SHARE = 0.02  # of the squared norm; a start that leaves less has missed none that matters
# Entries to a parameter. With fewer no start finds the components, and with more nearly all do.
SCARCE_RANGE = (2, 10)
MOST_ENTRIES = 2**18  # beyond this many, the exchanges would take too long


def is_scarce(problem: LeastSquares) -> bool:
    share = problem.data.observed_share
    return problem.by_row and share is not None and bool(share.min() < 1 - LEAST_MISSING)


def prepared(
    problem: LeastSquares, factors: Sequence[Tensor], starts: range, lockstep: Sequence[Observer]
) -> list[Tensor]:
    """For a problem without constraints or fixed modes."""
    dominant = _dominant_component(problem, lockstep)
    if isinstance(problem.data, Observations) and not dominant[-1]:
        rng = np.random.default_rng(0)
        width = factors[0].shape[-1] + 1  # one more, for any mean that the model does not share
        bases = [singular_vectors(problem.data, k, width, rng) for k in range(len(factors))]
        factors = by_waves(partial(_spectral, bases), problem, factors, factors, starts)
    for_all = [x.expand(len(factors[0]), *x.shape[1:]) for x in dominant]
    return by_waves(partial(_prepared, lockstep), problem, [*factors, *for_all], factors, starts)


def _dominant_component(problem: LeastSquares, lockstep: Sequence[Observer]) -> list[Tensor]:
    """The unit columns (1, ..., I, 1) of the best fit of rank one, and whether it is dominant."""
    data = problem.data
    budget = problem.budget._replace(wave=problem.budget.wave._replace(rank=1))
    single = problem.remade(data, problem.preset, budget, RANK_ONE_STARTS)
    init = Init(RANK_ONE_STARTS, False, [None] * len(data.shape))
    factors = draw_starts(
        init, data, 1, problem.modes, np.random.default_rng(0), problem.start_norm()
    )
    for factor in factors:
        factor[0] = factor[0].clone().abs().mean(-2, keepdim=True)  # autograd keeps the clone
    stopping = Stopping(RANK_ONE_SWEEPS, tol=0)
    end = run_blocks(single, factors, blocks_of(single), stopping, lockstep).uninterrupted()
    best = best_start(end.objective)
    dominant = of_best(end.history[..., -1], best).square() < DOMINANT_BELOW
    columns = [unit(of_best(factor, best)) for factor in end.values]
    cosines = torch.stack([c.sum((-2, -1)).abs() / c.shape[-2] ** 0.5 for c in columns])
    return [x[None] for x in (*columns, dominant | (cosines > LEVEL_COSINE).all(0))]


def _prepared(
    lockstep: Sequence[Observer], problem: LeastSquares, tensors: Sequence[Tensor]
) -> list[Tensor]:
    """From the starts, and then all that `_dominant_component` returns."""
    order = len(problem.data.shape)
    drawn, columns, dominant = tensors[:order], tensors[order:-1], tensors[-1]
    end = _annealed(problem, choose(dominant, _leaning(problem, drawn, columns), drawn), lockstep)
    factors, loss = end.values, end.objective

    data = problem.data
    assert data.observed_share is not None
    observed = data.observed_share.view(loss.shape[1:]) * float(math.prod(data.shape))
    parameters = drawn[0].any(-2).sum(-1) * sum(data.shape)
    fewest, most = (ratio * parameters for ratio in SCARCE_RANGE)
    scarce = (fewest < observed) & (observed < most.clamp(max=MOST_ENTRIES))
    hard = ~dominant & scarce & (parameters > sum(data.shape))
    rng = np.random.default_rng(0)
    for _ in range(EXCHANGES):
        hard = hard & (problem.error(loss).square() > MISSED_SHARE)
        if not hard.any():
            break
        end = _annealed(problem, _weakest_redrawn(problem, factors, rng), lockstep)
        better = hard & (end.objective < loss)
        factors, loss = choose(better, end.values, factors), end.objective.where(better, loss)
    return balanced(factors, problem.modes.free)


def _spectral(
    bases: Sequence[Tensor], problem: LeastSquares, factors: Sequence[Tensor]
) -> list[Tensor]:
    """Starts in the span of the singular vectors, each column leaning toward one of its own.

    With a thousandth observed, a random start has too little of any component to find it.
    """
    rank = factors[0].shape[-1]
    inside = [within(b, f) * (f != 0) for b, f in zip(bases, factors, strict=True)]
    own = [SPECTRAL_LEAN * b[..., torch.arange(rank) % b.shape[-1]] for b in bases]
    return _leaning(problem, inside, own)


def _leaning(
    problem: LeastSquares, factors: Sequence[Tensor], columns: Sequence[Tensor]
) -> list[Tensor]:
    """Starts whose components all lean toward the dominant one.

    From a random start, the few entries of a row let it take the wrong sign in that component. The
    rows that disagree then explain each other by growing where nothing was observed.
    """
    leaning = [
        (unit(factor) + LEAN * column) * (factor != 0)  # empty slices and a scan's padding stay 0
        for factor, column in zip(factors, columns, strict=True)
    ]
    return scaled_to_data(problem, leaning)


def _weakest_redrawn(
    problem: LeastSquares, factors: Sequence[Tensor], rng: np.random.Generator
) -> list[Tensor]:
    """A start that has missed a component has spent one that is small on the observed entries."""
    norms = [torch.linalg.vector_norm(factor, dim=-2, keepdim=True) for factor in factors]
    sizes = observed_sizes(problem.equations(Iterate(factors), 0).gram, factors[0])
    sizes = sizes.view_as(norms[0])
    weakest = sizes.where(sizes > 0, torch.inf).argmin(-1, keepdim=True)
    column = torch.arange(sizes.shape[-1], device=sizes.device) == weakest
    redrawn = []
    for factor, norm in zip(factors, norms, strict=True):
        drawn = torch.from_numpy(rng.standard_normal((factor.shape[-2], 1))).to(factor)
        redrawn.append((unit(drawn) * norm).where(column & (factor != 0), factor))
    return redrawn


def _annealed(
    problem: LeastSquares, factors: Sequence[Tensor], lockstep: Sequence[Observer]
) -> Finished:
    """Sweeps under a heavy ridge that fades, so that no row commits early to its few entries."""
    plain = problem.changed(preset=problem.preset._replace(extrapolate=False))
    stopping = Stopping(ANNEALED_SWEEPS, tol=0)
    blocks = blocks_of(plain, _AnnealedBound)
    return run_blocks(plain, factors, blocks, stopping, lockstep).uninterrupted()


class _AnnealedBound(FactorBound):
    """The ridge is in proportion to each component's own curvature, so it erases none."""

    def __init__(self, update: Update) -> None:
        super().__init__(update)
        first, last = ANNEALED_RIDGE
        level = first * (last / first) ** (update.sweep.start.step / (ANNEALED_SWEEPS - 1))
        typical = curvature(self.problem.typical_gram(update.at, self.mode))
        offset, _ = self.problem.damping.least
        self.weights = offset.expand_as(self.weights)
        ridge = level * for_each_system(typical, len(self.weights))
        weight = self.equations.row_weight
        self.diagonal = self.weights + (ridge if weight is None else ridge * weight)
