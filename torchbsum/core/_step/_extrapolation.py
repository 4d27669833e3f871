"""Safeguarded extrapolation between steps."""

from collections.abc import Callable

import torch

from .._batch import choose, mix
from .._closure._block import Memory
from .._closure._problem import Point

# Chosen for the fewest sweeps over eleven CP problems: real, collinear, noisy and over-factored.
FIRST_WEIGHT = 0.3
INCREMENT = 0.15
SHRINKAGE = 0.4
MAX_WEIGHT = 0.95  # at 1, a drift along which the objective is flat would never die out
# Where each decrease is under this share of the last, plain steps converge faster than momentum.
FAST_RATE = 0.15

WEIGHT, DECREASE, PLAIN = (f"extrapolation/{key}" for key in ("weight", "decrease", "plain"))


def extrapolated(step: Callable[[], None], point: Point, memory: Memory) -> None:
    """Take `step` from x + β (x − x_previous) instead of x, with one weight β per member.

    Where the objective ends higher than at x, the member returns to x, and its next step is a
    plain one, which is always kept. β grows while progress is slow, and shrinks otherwise.
    Extrapolating the input of a step, not its output, needs no evaluation beyond the one that
    ends the step.
    """
    free = [i for i, p in enumerate(point.params) if p.requires_grad]
    base = [point.values[i] for i in free]
    keys = [f"extrapolation/previous/{i}" for i in free]
    if all(key in memory for key in (WEIGHT, DECREASE, PLAIN, *keys)):
        weight, base_loss, base_objective = memory[WEIGHT], point.loss(), point.objective()
        ahead = mix(base, -weight, [memory[key] for key in keys])
        point.move(free, point.project(free, ahead))
        step()
        loss, decrease = point.loss(), base_objective - point.objective()
        keep = (decrease >= 0) | memory[PLAIN]
        point.move(free, choose(keep, [point.values[i] for i in free], base))
        point.assume_loss(torch.where(keep, loss, base_loss))
        if point.failed is not None:
            point.failed = point.failed & keep
        slow = decrease >= FAST_RATE * memory[DECREASE]
        weight = torch.where(slow, (weight + INCREMENT).clamp_(max=MAX_WEIGHT), weight * SHRINKAGE)
        plain = ~keep
    else:
        memory[WEIGHT] = base[0].real.new_full(point.batch, MAX_WEIGHT)  # for over-relaxation
        step()
        base = [point.values[i] for i in free]  # the way from the start says little of the way on
        weight = torch.full_like(point.loss(), FIRST_WEIGHT)
        decrease, plain = torch.zeros_like(weight), torch.zeros_like(weight, dtype=torch.bool)
    memory.update(zip(keys, base, strict=True))
    memory.update({WEIGHT: weight, DECREASE: decrease, PLAIN: plain})
