"""One block of variables, as its surrogate sees it during one update."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._boundary._arrays import as_tensor
from .._batch import Values
from ._problem import Point, per_member

Memory = dict[str, Tensor]
"""What an optimizer carries between steps. Every tensor leads with the batch axes, and none is
changed in place."""


@dataclass
class Block:
    name: str
    indices: Sequence[int]
    """Which of the point's parameters belong to the block."""
    lrs: Sequence[float]
    point: Point
    memory: Memory
    step: int
    """How many steps the optimizer has taken."""

    @property
    def y(self) -> Values:
        """The block's current value."""
        return tuple(self.point.values[i] for i in self.indices)

    @property
    def batch_dims(self) -> int:
        return self.point.batch_dims

    @property
    def free(self) -> list[bool]:
        """Which of the block's parameters are not frozen."""
        return [self.point.params[i].requires_grad for i in self.indices]

    @property
    def has_prox(self) -> bool:
        return any(self.point.proxes[i] is not None for i in self.indices)

    def active(self, members: Tensor) -> Tensor:
        """Those of these members that have not stopped."""
        return members if self.point.active is None else members & self.point.active

    def loss(self, x: Values | None = None) -> Tensor:
        """The closure's value with the block at x, or where it is."""
        return self.point.evaluate(self.indices, x, source=f"the closure, for {self.name},")[0]

    def loss_and_gradient(self, x: Values | None = None) -> tuple[Tensor, Values]:
        source = f"the closure, for {self.name},"
        return self.point.evaluate(self.indices, x, gradient=True, source=source)

    def loss_and_gradient_graph(self) -> tuple[Tensor, Values]:
        """As `loss_and_gradient`, but autograd can differentiate the gradient in `params`."""
        return self.point.gradient_graph(self.indices, f"the closure, for {self.name},")

    def penalty(self, x: Values) -> Tensor | float:
        return self.point.penalty(self.indices, x)

    def prox(self, x: Values, step: Tensor | float) -> Values:
        return self.point.prox(self.indices, x, step)

    def recall(self, key: str) -> Tensor | None:
        return self.memory.get(f"{self.name}/{key}")

    def remember(self, key: str, value: Tensor) -> None:
        self.memory[f"{self.name}/{key}"] = value

    def pack(self, x: Values) -> Any:
        """x as users see it: a tensor for a block of one parameter, else a tuple."""
        return x[0] if len(x) == 1 else tuple(x)

    def lend(self) -> Any:
        """A packed copy of the current value, which a user's function is free to overwrite."""
        return self.pack(tuple(y.clone() for y in self.y))

    def unpack(self, result: Any, source: str) -> Values:
        """Check a new value of the block that a user's function returned, and take a copy."""
        parts = tuple(result) if isinstance(result, tuple | list) else (result,)
        y = self.y
        if not all(isinstance(part, Tensor | np.ndarray | np.number | float) for part in parts):
            got = ", ".join(type(part).__name__ for part in parts)
            raise TypeError(f"{source} of {self.name} must return the new value, got {got}")
        parts = tuple(p.detach() if isinstance(p, Tensor) else as_tensor(source, p) for p in parts)
        got_shapes, shapes = [tuple(p.shape) for p in parts], [tuple(p.shape) for p in y]
        if got_shapes != shapes:
            raise ValueError(
                f"{source} of {self.name} returned shapes {got_shapes}; "
                f"it must return one tensor per parameter, of shapes {shapes}"
            )
        pairs = list(zip(parts, y, strict=True))
        if any(new.is_complex() and not old.is_complex() for new, old in pairs):
            raise TypeError(
                f"{source} of {self.name} returned complex values for a real parameter; "
                "return the real part, or make the parameter complex"
            )
        return tuple(
            torch.empty_like(old).copy_(new) if free else old
            for (new, old), free in zip(pairs, self.free, strict=True)
        )

    def differentiate(
        self, function: Callable[[Values], Tensor], x: Values, source: str
    ) -> tuple[Tensor, Values]:
        """The value of a function of the block at x, and its gradient by autograd."""
        with torch.enable_grad():
            leaves = tuple(
                v.detach().requires_grad_(free) for v, free in zip(x, self.free, strict=True)
            )
            value, free = function(leaves), [leaf for leaf in leaves if leaf.requires_grad]
            grads: Sequence[Tensor | None] = ()
            if value.requires_grad:
                grads = torch.autograd.grad(value.sum(), free, allow_unused=True)
        found = {leaf: g for leaf, g in zip(free, grads, strict=False) if g is not None}
        if not found:
            raise RuntimeError(
                f"{source} of {self.name} has no gradient in x: compute it from its argument x "
                "with torch operations, not from the live parameter, and do not detach it"
            )
        return value.detach(), tuple(
            found[leaf].to_dense() if leaf in found else torch.zeros_like(leaf) for leaf in leaves
        )

    def per_member(self, value: Any, source: str) -> Tensor:
        """Check a number per member that a user's function returned."""
        return per_member(value, self.point.batch, self.y[0], f"{source} of {self.name}")
