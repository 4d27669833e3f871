"""The default surrogate: the tangent plus a quadratic."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._batch import Values, advance, inner, subtract
from .._inner._flat import norm
from .._inner._splitting import MARGIN, MAX_GROWTH, backtrack
from .._inner._subproblem import Subproblem
from .._surrogate import Surrogate
from ._block import Block
from ._coefficient import Coefficient

# A remembered step that is this many times too short would pass for convergence, and is dropped.
STALE = 1e3


class ForwardBackward(Surrogate):
    """Proximal gradient steps, x = prox(y − ∇f(y) / L, 1 / L). They minimise

        u(x, y) = f(y) + ⟨∇f(y), x − y⟩ + L/2 ‖x − y‖²

    plus the block's penalty. By the descent lemma, u is a bound on f wherever the block's
    gradient is Lipschitz with constant L.

    Args:
        lipschitz: L: a number, a tensor with one per batch member, or a function `lipschitz(y)`
            that returns either at each update. Nothing is then read on the host. By default each
            member backtracks until u bounds f at the new point, and tries a longer step next time
            if there was room.
    """

    def __init__(self, lipschitz: ArrayLike | Tensor | Callable[[Any], Any] | None = None) -> None:
        self._lipschitz = (
            None if lipschitz is None else Coefficient("lipschitz", lipschitz, positive=True)
        )

    def _gives(self, name: str) -> bool:
        return name == "argmin" or self._lipschitz is not None

    def _prepare(self, block: Block) -> None:
        self._loss, self._gradient = block.loss_and_gradient()
        if self._lipschitz is not None:
            constant = self._lipschitz.at(block, block.lend())
            self._step = 1 / constant.clamp_min(torch.finfo(constant.dtype).tiny)

    def _value(self, block: Block, x: Values) -> Tensor:
        return self._loss - self._gain(block, x)

    def _gain(self, block: Block, x: Values) -> Tensor:
        move = subtract(x, block.y)
        return -inner(advance(self._gradient, 0.5 / self._step, move), move, block.batch_dims)

    def _argmin(self, block: Block) -> Values:
        if self._lipschitz is None:
            return self._search(block)
        return block.prox(advance(block.y, -self._step, self._gradient), self._step)

    def _search(self, block: Block) -> Values:
        problem = Subproblem(block, block.loss_and_gradient)
        guess, known = problem.first_step(), block.recall("step")
        step = guess if known is None else known.where(known > 0, guess)
        end, step, room = backtrack(problem, problem.start, step, problem.running)
        move, bend = norm(end.x - problem.start.x), norm(end.gradient - problem.start.gradient)
        stale = problem.running & (STALE * step * bend <= move) & (STALE * step < guess)
        if known is not None and stale.any():
            step = guess.where(stale, step)
            end, step, room = backtrack(problem, problem.start, step, problem.running)
        self._step = step
        # A step that moved nothing says nothing of the curvature: 0 asks for a fresh guess.
        moved = (end.x != problem.start.x).any(-1)
        block.remember("step", (step * (MARGIN * room).clamp(1, MAX_GROWTH)).where(moved, 0))
        failed = problem.failed(end)
        if failed.any():
            return problem.flat.values(end.x.masked_fill(failed[..., None], torch.nan))
        return problem.latest  # the same as `end`, and the closure need not run there again
