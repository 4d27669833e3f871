"""The bound that a block minimises in place of the objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._boundary import _arguments
from ._batch import Values
from ._closure._block import Block
from ._inner._solve import solve
from ._problem import Problem


class Surrogate:
    """A bound u(x, y) on the loss that touches it at the block's current value y.

    Give `value`, `argmin` or both, as arguments or as methods of a subclass. x and y are tensors
    for a block of one parameter and tuples otherwise. While any of them runs, the live
    parameters hold the current point.

    Args:
        value: `value(x, y)` returns u(x, y) for each batch member, without the block's `prox`
            penalty. Terms that do not depend on x may be left out. Without `argmin`, the
            optimizer minimises it numerically.
        argmin: `argmin(y)` returns the minimiser of u(·, y) plus the block's penalty. Without
            `value`, the greedy rule compares blocks by the objective itself.
    """

    _problem: Problem | None = None
    """The built-in model that this surrogate belongs to."""
    _is_bound = True
    """False for a mere model of the loss, whose moves always need a line search."""
    _omits_constant = False
    """Whether the value is known to leave out terms that do not depend on x."""

    def __init__(
        self,
        value: Callable[[Any, Any], Tensor] | None = None,
        *,
        argmin: Callable[[Any], Any] | None = None,
    ) -> None:
        for name, given in (("value", value), ("argmin", argmin)):
            _arguments.function(name, given)
            if given is not None:
                setattr(self, name, given)

    def prepare(self, y: Any) -> None:
        """Called once per update, before `value` and `argmin`. Override it for an E-step."""

    def value(self, x: Any, y: Any) -> Tensor:
        """u(x, y), one value per batch member."""
        raise NotImplementedError

    def argmin(self, y: Any) -> Any:
        """The minimiser of u(·, y) plus the block's penalty."""
        raise NotImplementedError

    # The engine calls the methods below. Built-in surrogates override them to reach the block.

    def _gives(self, name: str) -> bool:
        """Whether there is a "value" or an "argmin", in either its public or its engine form."""
        return name in vars(self) or any(
            getattr(type(self), method) is not getattr(Surrogate, method)
            for method in (name, f"_{name}")
        )

    def _prepare(self, block: Block) -> None:
        if type(self).prepare is not Surrogate.prepare:
            with torch.enable_grad():
                self.prepare(block.lend())
            # What it keeps is constant in x, and a graph would make `deepcopy` fail.
            for name, kept in vars(self).items():
                if isinstance(kept, Tensor) and not kept.is_leaf:
                    setattr(self, name, kept.detach())

    def _value(self, block: Block, x: Values) -> Tensor:
        with torch.enable_grad():  # a user's formula may well use autograd
            value = self.value(block.pack(x), block.lend())
        return block.per_member(value, "the surrogate")

    def _value_and_gradient(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        return block.differentiate(partial(self._value, block), x, "the surrogate")

    def _argmin(self, block: Block) -> Values:
        if not self._gives("argmin"):
            return solve(block, partial(self._value_and_gradient, block))
        with torch.enable_grad():
            return block.unpack(self.argmin(block.lend()), "argmin")

    def _leap(self, block: Block, x: Values, weight: Tensor) -> Values:
        """Where to move instead of x in a safeguarded step, given the extrapolation's weight."""
        return x

    def _loss_at(self, block: Block, x: Values) -> Tensor | None:
        """The built-in model's loss with the block at x, if the bound's own work gives it."""
        return None

    def _gain(self, block: Block, x: Values) -> Tensor:
        """u(y, y) − u(x, y): what the move to x promises, before penalties."""
        if self._gives("value"):
            return self._value(block, block.y) - self._value(block, x)
        return block.loss() - block.loss(x)
