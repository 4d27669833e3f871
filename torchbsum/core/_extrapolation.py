"""Safeguarded extrapolation between steps."""

from collections.abc import Callable

import torch

from ._batch import choose, spread
from ._block import Memory
from ._point import Point

# Chosen for the fewest sweeps over ten CP problems: real, collinear, noisy and over-factored.
FIRST_WEIGHT = 0.3
GROWTH = 1.1
SHRINKAGE = 0.8
MAX_WEIGHT = 1.0


def extrapolated(step: Callable[[], None], point: Point, memory: Memory) -> None:
    """Take `step` from x + β (x − x_previous) instead of x, with one weight β per member.

    Where the objective ends higher than at x, the member returns to x and its β shrinks; its
    next step is then a plain one, which is always kept. Otherwise β grows. Extrapolating the
    input of a step, not its output, needs no evaluation beyond the one that ends the step.
    """
    free = [i for i, p in enumerate(point.params) if p.requires_grad]
    base = [point.values[i] for i in free]
    keys = [f"extrapolation/previous/{i}" for i in free]
    if "extrapolation/weight" in memory and all(key in memory for key in keys):
        weight, plain = memory["extrapolation/weight"], memory["extrapolation/plain"]
        base_loss, base_objective = point.loss(), point.objective()
        back = -weight
        ahead = [
            torch.lerp(x, memory[key], spread(back, x).to(x.dtype))
            for x, key in zip(base, keys, strict=True)
        ]
        point.move(free, point.project(free, ahead))
        step()
        loss = point.loss()
        keep = (point.objective() <= base_objective) | plain
        point.move(free, choose(keep, [point.values[i] for i in free], base))
        point.assume_loss(torch.where(keep, loss, base_loss))
        if point.failed is not None:
            point.failed = point.failed & keep
        weight = torch.where(keep, weight * GROWTH, weight * SHRINKAGE).clamp(max=MAX_WEIGHT)
        plain = ~keep
    else:
        step()
        weight = torch.full_like(point.loss(), FIRST_WEIGHT)
        plain = torch.zeros_like(weight, dtype=torch.bool)
    memory.update(zip(keys, base, strict=True))
    memory.update({"extrapolation/weight": weight, "extrapolation/plain": plain})
