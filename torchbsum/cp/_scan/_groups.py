"""Several ranks as the members of one batch.

A start of a lower rank is padded with columns of zeros. Such a column has no curvature, no
right-hand side and no coupling to the others, so the proximal term holds it at exactly zero, and
the other columns move as they would without it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensor._interface import Data, Workload
from ..._tensor._sparse import Sparse
from .._fit import Fit
from .._model import Model
from .._modes import Modes

# Costs of a sweep beside its passes, in the multiply-adds of `_plan`, from timings on a CPU.
STEP = 20_000_000  # the calls of one step, whatever their size
FACTOR_ENTRY = 400  # solving for, moving and comparing one entry of a factor
SPARSE_ENTRY = 100  # the unit of `Sparse.cost`: one entry times one column, for all modes
# Untimed: an accelerator does far more arithmetic in the time of a call, so it pads more freely.
ACCELERATOR_STEP = 30 * STEP


def group_ranks(
    ranks: Sequence[int], data: Data, modes: Modes, workload: Callable[[int, int], Workload | None]
) -> list[Sequence[int]]:
    """Cut sorted ranks into the runs whose sweeps cost least in all.

    A group shares its passes over the tensor and its calls, and pays for the padding.
    `workload(rank, count)` is that of `count` ranks padded to `rank`, or None if they do not fit
    in memory at once.
    """
    if not all(_keeps_zero(prox, data) for prox in modes.proxes.values()):
        return [[rank] for rank in ranks]
    step = STEP if data.device.type == "cpu" else ACCELERATOR_STEP
    best: list[tuple[float, list[Sequence[int]]]] = [(0.0, [])]
    for stop, rank in enumerate(ranks, 1):
        # A sweep's cost is close to linear in the members, so two plans price every group.
        one, two = workload(rank, 1), workload(rank, 2) if stop > 1 else None
        first, further = 0.0, math.inf
        if one is not None:
            first = step + _cost(data, one)
            further = math.inf if two is None else step + _cost(data, two) - first
        best.append((best[-1][0] + first, [*best[-1][1], [rank]]))
        for start in reversed(range(stop - 1)):
            total = best[start][0] + first + further * (stop - start - 1)
            if total < best[stop][0] and workload(rank, stop - start) is not None:
                best[stop] = (total, [*best[start][1], ranks[start:stop]])
    return best[-1][1]


@torch.no_grad()
def place_starts(model: Model, ranks: Sequence[int], draw: Callable[[int], list[Tensor]]) -> None:
    """Fill the model with the starts (S, 1, I, rank) that `draw` gives for each rank."""
    for position, rank in enumerate(ranks):
        for factor, drawn in zip(model.factors, draw(rank), strict=True):
            members = factor.chunk(len(ranks))[position]
            members[..., :rank], members[..., rank:] = drawn[:, 0], 0


def unpadded(padded: Fit, ranks: Sequence[int]) -> Iterator[Fit]:
    """The starts of each rank. The normal form's stable sort has left the padding last."""
    count = len(padded.error) // len(ranks)
    for position, rank in enumerate(ranks):
        own = slice(position * count, (position + 1) * count)
        yield Fit(
            history=padded.history[own, : int(padded.n_iter[own].max())].clone(),
            n_iter=padded.n_iter[own].clone(),
            _codes=padded._codes[own].clone(),
            weights=padded.weights[own, :rank].clone(),
            factors=[factor[own, :, :rank].clone() for factor in padded.factors],
            error=padded.error[own].clone(),
        )


def _cost(data: Data, work: Workload) -> float:
    per_entry = FACTOR_ENTRY * (1 if data.observed_rows(0) is None else work.rank)
    passes = data.cost(work) * (SPARSE_ENTRY if isinstance(data, Sparse) else 1)
    return passes + per_entry * work.starts * work.rank * sum(data.shape)


def _keeps_zero(prox: Any, data: Data) -> bool:
    """Whether a column of zeros is left alone at no cost, and leaves the others alone."""
    if not getattr(prox, "_elementwise", False):
        return False
    zero = torch.zeros(1, 1, 1, dtype=data.dtype, device=data.device)
    return not (prox.prox(zero, 1.0, 1).any() or prox.value(zero, 1).any())
