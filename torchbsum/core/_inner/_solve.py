"""The minimisation of a bound that has no closed form."""

import torch

from .._batch import Values
from .._closure._block import Block
from ._lbfgs import lbfgs
from ._splitting import accelerated
from ._subproblem import Smooth, Subproblem


def solve(block: Block, smooth: Smooth, start: Values | None = None) -> Values:
    """Minimise `smooth` plus the block's penalty, for each member that has not stopped.

    No member ends higher than it began. One that begins where the function or its gradient is
    not finite, or whose function has no lower bound, gets NaN.
    """
    problem = Subproblem(block, smooth, start)
    end = accelerated(problem) if block.has_prox else lbfgs(problem)
    end = end.where(problem.height(end) <= problem.height(problem.start), problem.start)
    return problem.flat.values(end.x.masked_fill(problem.failed(end)[..., None], torch.nan))
