"""The concave-convex procedure."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._boundary import _arguments
from ..core._batch import Values, inner, subtract
from ..core._closure._block import Block
from ..core._surrogate import Surrogate


class CCCP(Surrogate):
    """For a loss f = convex + concave, the concave part is replaced by its tangent at y:

        u(x, y) = convex(x) + concave(y) + ⟨∇concave(y), x − y⟩.

    It is a bound because a concave function lies below its tangents. On several groups this is
    block CCCP, and the two parts need be convex and concave only within each block.

    Args:
        concave: `concave(x)` returns the concave part for each batch member. The closure returns
            the whole loss, so the convex part is the difference.
        argmin: `argmin(slope)` returns the minimiser of convex(x) + ⟨slope, x⟩ plus the block's
            penalty. By default it is found numerically.
    """

    def __init__(
        self, concave: Callable[[Any], Tensor], *, argmin: Callable[[Any], Any] | None = None
    ) -> None:
        if not callable(concave):
            raise TypeError(f"concave must be a function, got {concave!r}")
        _arguments.function("argmin", argmin)
        self._concave, self._closed_form = concave, argmin

    def _gives(self, name: str) -> bool:
        return name == "value" or self._closed_form is not None

    def _prepare(self, block: Block) -> None:
        self._level, self._slope = self._part_and_gradient(block, block.y)

    def _value(self, block: Block, x: Values) -> Tensor:
        return block.loss(x) + (self._tangent(block, x) - self._part(block, x))

    def _value_and_gradient(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        loss, gradient = block.loss_and_gradient(x)
        part, slope = self._part_and_gradient(block, x)
        value = loss + (self._tangent(block, x) - part)
        return value, subtract(gradient, subtract(slope, self._slope))

    def _argmin(self, block: Block) -> Values:
        if self._closed_form is None:
            return super()._argmin(block)
        slope = block.pack(tuple(s.clone() for s in self._slope))
        with torch.enable_grad():
            return block.unpack(self._closed_form(slope), "argmin")

    def _part(self, block: Block, x: Values) -> Tensor:
        return block.per_member(self._concave(block.pack(x)), "the concave part")

    def _part_and_gradient(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        return block.differentiate(partial(self._part, block), x, "the concave part")

    def _tangent(self, block: Block, x: Values) -> Tensor:
        return self._level + inner(self._slope, subtract(x, block.y), block.batch_dims)
