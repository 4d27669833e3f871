"""Giving a very sparse tensor's largest entries to the components that explain no more than one.

There a component settles on whichever entry its random start favours, and no sweep can move it to
another, since they share no slice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._data._sparse import Sparse
from ..._front._problem import by_waves
from ..._kernels._factors import at_positions, host_grams
from ...core._run._loop import Observer, Run
from .._problem import LeastSquares
from .._run import Stage
from ._repair import Repairs, kept_if_better, unfinished


@dataclass(frozen=True)
class Spikes(Observer):
    """On convergence, the small components move to the largest residuals, if that pays."""

    small: float = 2.0
    """The squared norm of such a component, over the largest entry's square."""
    floor: float = 1e-3
    """Of a spike's other rows, under a loss that needs a rate for every entry."""

    def leeway(self, run: Run) -> int:
        return run.stopping.max_iter

    def reconsider(self, run: Run, ids: np.ndarray) -> None:
        problem, old = cast(LeastSquares, run.problem), run.at.values
        values = cast(Sparse, problem.data).entries.values
        sizes = host_grams(old).diagonal(0, -2, -1).real.prod(0)
        small = sizes < self.small * (float(values.abs().max()) ** 2 if len(values) else 0)
        small &= unfinished(run, ids)
        if small.any():
            chosen = torch.from_numpy(small).to(problem.data.device)
            new = by_waves(self._moved, problem, [*old, chosen], old, np.flatnonzero(small.any(1)))
            kept_if_better(run, new, chosen.any(1))

    def _moved(self, problem: LeastSquares, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """`tensors` are the factors, followed by the mask (S, R) of the components to move."""
        *old, chosen = tensors
        indices, x, _ = cast(Sparse, problem.data).entries
        column = chosen.unsqueeze(1)
        residuals = x - at_positions([f * ~column for f in old], torch.stack(list(indices)))
        heights = residuals.real.relu() if problem.modes.proxes else residuals.abs()
        heights, entries = heights.topk(min(chosen.shape[1], len(x)))
        turn = (chosen.cumsum(1) - 1).clamp(min=0)  # each chosen component takes the next entry
        heights = heights.gather(1, turn.clamp(max=len(x) - 1)) * (turn < len(x))
        entries = entries.gather(1, turn.clamp(max=len(x) - 1))
        new = []
        for index, factor in zip(indices, old, strict=True):
            rows = torch.arange(factor.shape[1], device=factor.device)[:, None]
            spike = (rows == index[entries].unsqueeze(1)).to(heights.dtype)
            spike = spike.clamp(min=0 if problem.is_quadratic else self.floor / len(rows))
            new.append((spike * heights.unsqueeze(1) ** (1 / len(old))).to(factor.dtype))
        new[0] = new[0] * residuals.gather(1, entries).sgn().unsqueeze(1)
        new = [spike.where(column, factor) for spike, factor in zip(new, old, strict=True)]
        return Stage(Repairs.refit)(problem, new, ()).values
