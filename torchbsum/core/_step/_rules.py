"""Which blocks one step updates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch import Values, choose, finite
from .._closure._block import Block
from .._closure._problem import Choice
from .._surrogate import Surrogate
from ._extrapolation import WEIGHT
from ._lengths import armijo, relax

Update = tuple[Block, Surrogate]


def sweep(updates: Sequence[Update], line_search: bool) -> None:
    """BSUM: update each block in turn."""
    for block, surrogate in updates:
        x = relax(block, _propose(block, surrogate))
        if (weight := block.memory.get(WEIGHT)) is not None:
            x = surrogate._leap(block, x, weight)
        if line_search or not surrogate._is_bound:
            x = armijo(block, x)
        block.point.move(block.indices, x)


def greedy(updates: Sequence[Update], line_search: bool) -> None:
    """MISUM: each member updates the one block whose bound promises the largest decrease.

    A model that is no bound promises nothing, so it counts what its line search achieves.
    """
    proposals, gains = [], []
    for block, surrogate in updates:
        x = _propose(block, surrogate)
        if line_search or not surrogate._is_bound:
            before = block.loss()
            x = armijo(block, relax(block, x))
            gain = _with_penalty(block, x, before - block.loss(x))
        else:
            gain = _with_penalty(block, x, surrogate._gain(block, x))
            if (share := max(block.lrs)) < 1:
                gain = share * gain  # what a convex bound still promises for part of the move
            x = relax(block, x)
        if surrogate._problem is None:
            block.point.fail(gain.isnan())
        proposals.append(x)
        gains.append(gain)
    best = torch.stack(gains).argmax(0)  # NaN counts as largest, so it is never passed over
    point, pairs = updates[0][0].point, list(zip(updates, proposals, strict=True))
    losses = [s._loss_at(b, x) if s._problem is point.owner else None for (b, s), x in pairs]
    shared = point.owner._memo.contents() if point.owner is not None else {}
    for number, ((block, _), x) in enumerate(pairs):
        point.move(block.indices, choose(best == number, x, block.y))
    if len(known := [loss for loss in losses if loss is not None]) == len(losses):
        point.assume_loss(torch.stack(known).gather(0, best[None])[0])
        point.choice = Choice(best, [block.indices for block, _ in updates], shared)


def _propose(block: Block, surrogate: Surrogate) -> Values:
    """The surrogate's minimiser. A member whose minimiser is not finite is marked and stays."""
    surrogate._prepare(block)
    x = surrogate._argmin(block)
    if surrogate._problem is not None or block.point.has_evaluated(block.indices, x):
        return x
    # Users' code may raise for the whole batch on meeting a NaN, so none is ever written.
    sound = finite(x, block.batch_dims)
    block.point.fail(~sound)
    return choose(sound, x, block.y)


def _with_penalty(block: Block, x: Values, gain: Tensor) -> Tensor:
    return gain + (block.penalty(block.y) - block.penalty(x)) if block.has_prox else gain
