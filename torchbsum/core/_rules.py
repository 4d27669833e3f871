"""Which blocks one step updates."""

from collections.abc import Sequence

import torch

from ._batch import Values, choose, finite
from ._block import Block
from ._steps import armijo, relax
from ._surrogate import Surrogate

Update = tuple[Block, Surrogate]


def sweep(updates: Sequence[Update], line_search: bool) -> None:
    """BSUM: update each block in turn."""
    for block, surrogate in updates:
        _move(block, _propose(block, surrogate), line_search)


def greedy(updates: Sequence[Update], line_search: bool) -> None:
    """MISUM: each member updates the one block whose bound promises the largest decrease."""
    proposals, gains = [], []
    for block, surrogate in updates:
        x = _propose(block, surrogate)
        gain = surrogate._gain(block, x)
        if block.has_prox:
            gain = gain + (block.penalty(block.y) - block.penalty(x))
        proposals.append(x)
        gains.append(gain)
    best = torch.stack(gains).argmax(0)  # NaN counts as largest, so it is never passed over
    for number, ((block, _), x) in enumerate(zip(updates, proposals, strict=True)):
        _move(block, choose(best == number, x, block.y), line_search)


def _propose(block: Block, surrogate: Surrogate) -> Values:
    """The surrogate's minimiser. A member whose minimiser is not finite is marked and stays."""
    surrogate._prepare(block)
    x = surrogate._argmin(block)
    if surrogate._problem is not None:
        return x
    # Users' code may raise for the whole batch on meeting a NaN, so none is ever written.
    sound, point = finite(x, block.batch_dims), block.point
    point.failed = ~sound if point.failed is None else point.failed | ~sound
    return choose(sound, x, block.y)


def _move(block: Block, x: Values, line_search: bool) -> None:
    x = relax(block, x)
    block.point.move(block.indices, armijo(block, x) if line_search else x)
