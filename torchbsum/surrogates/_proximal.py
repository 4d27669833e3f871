"""Proximal minimisation."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._boundary import _arguments
from ..core._batch import Values, advance, inner, subtract
from ..core._closure._block import Block
from ..core._closure._coefficient import Coefficient
from ..core._surrogate import Surrogate


class Proximal(Surrogate):
    """The loss itself, tied to the current value:

        u(x, y) = f(x) + weight/2 ‖x − y‖².

    It is a bound because the added term is never negative, and touches f because that term and
    its gradient vanish at y. If f is convex in the block, any positive weight makes the minimiser
    unique. On several groups this is alternating proximal minimisation. A weight of 0 gives
    exact block coordinate descent, and MBI under the greedy rule.

    Args:
        weight: A number, a tensor with one per batch member, or a function `weight(step)` that
            returns either, given the number of steps taken so far.
        argmin: `argmin(y, weight)` returns the minimiser of u plus the block's penalty, given a
            weight of the batch's shape. By default it is found numerically.
    """

    def __init__(
        self,
        weight: ArrayLike | Tensor | Callable[[int], Any] = 1.0,
        *,
        argmin: Callable[[Any, Tensor], Any] | None = None,
    ) -> None:
        _arguments.function("argmin", argmin)
        self._weights, self._closed_form = Coefficient("weight", weight), argmin

    def _gives(self, name: str) -> bool:
        return name == "value" or self._closed_form is not None

    def _prepare(self, block: Block) -> None:
        self._weight = self._weights.at(block, block.step)

    def _value(self, block: Block, x: Values) -> Tensor:
        return block.loss(x) + self._tie(block, subtract(x, block.y))

    def _value_and_gradient(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        (loss, gradient), move = block.loss_and_gradient(x), subtract(x, block.y)
        return loss + self._tie(block, move), advance(gradient, self._weight, move)

    def _argmin(self, block: Block) -> Values:
        if self._closed_form is None:
            return super()._argmin(block)
        with torch.enable_grad():
            return block.unpack(self._closed_form(block.lend(), self._weight), "argmin")

    def _tie(self, block: Block, move: Values) -> Tensor:
        return self._weight / 2 * inner(move, move, block.batch_dims)
