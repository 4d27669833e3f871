"""The members of a batch, and the vectors that lie along one of their axes."""

import math
from typing import Any

import torch
from torch import Tensor

from ._arguments import fitted
from ._base import is_built_in


def flatten_members(x: Tensor, batch_dims: int) -> Tensor:
    """(*batch, ...) -> (*batch, entries). A scalar member has one entry."""
    return x.reshape(*x.shape[:batch_dims], math.prod(x.shape[batch_dims:]))


def sum_members(x: Tensor, batch_dims: int) -> Tensor:
    """(*batch, ...) -> (*batch,)."""
    return flatten_members(x, batch_dims).sum(-1)


def alike_in_each_column(operator: Any) -> bool:
    """Whether one of our operators with a `dim` acts down the columns, with the same parameters.

    A user's subclass may do anything.
    """
    uniform = not any(isinstance(parameter, Tensor) for parameter in vars(operator).values())
    return is_built_in(operator) and uniform and operator.dim in (0, -2)


def widened(x: Tensor) -> Tensor:
    """Return `x` in at least single precision, which long sums and the SVD need."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


class Vectors:
    """`x` seen as vectors along the member's axis `dim`, or as one vector per member for None.

    `entries` has the batch axes first and the vectors along its last axis.
    """

    def __init__(self, x: Tensor, dim: int | None, batch_dims: int) -> None:
        axes = x.ndim - batch_dims
        if dim is not None and not -axes <= dim < axes:
            raise ValueError(
                f"dim={dim} is not an axis of a member of shape {tuple(x.shape[batch_dims:])} "
                f"(x has shape {tuple(x.shape)} and batch_dims={batch_dims}): dim counts the axes "
                "after the batch axes, and None takes the whole member"
            )
        self._x = x
        self._batch_dims = batch_dims
        self._axis = None if dim is None else batch_dims + dim % axes
        self.entries = self.arrange(widened(x))

    def arrange(self, t: Tensor) -> Tensor:
        """Lay out a tensor that has the axes of `x` as `entries` is laid out."""
        if self._axis is None:
            return flatten_members(t, self._batch_dims)
        return t.movedim(self._axis, -1)

    def restore(self, z: Tensor) -> Tensor:
        """Undo `arrange`, and return to the dtype of `x`."""
        z = z.reshape(self._x.shape) if self._axis is None else z.movedim(-1, self._axis)
        return z.to(self._x.dtype)

    def parameter(self, name: str, value: float | Tensor, count: int = 1) -> Tensor:
        """Arrange a parameter that has at most `count` values for each vector."""
        shape = list(self._x.shape)
        for axis in range(self._batch_dims, len(shape)) if self._axis is None else [self._axis]:
            shape[axis] = count
        return self.arrange(fitted(name, value, self.entries, shape))


def split_norm(v: Tensor, labels: Tensor | None = None, count: int = 1) -> tuple[Tensor, Tensor]:
    """Return (scale, length), whose product is the Euclidean norm along the last axis.

    The scale is the largest modulus, so no square overflows or vanishes. Both have a last axis of
    `count` groups, to which `labels` assigns the entries; without labels there is one group.
    """
    size = v.abs()
    tiny = torch.finfo(size.dtype).tiny
    if labels is None:
        scale = size.detach().amax(-1, keepdim=True).clamp_min(tiny)
        squares = (size / scale).square().sum(-1, keepdim=True)
    else:
        index = labels.expand(size.shape)
        zeros = size.new_zeros(*size.shape[:-1], count)
        scale = zeros.scatter_reduce(-1, index, size.detach(), "amax").clamp_min(tiny)
        squares = zeros.scatter_add(-1, index, (size / scale.gather(-1, index)).square())
    # The floor keeps the gradient at a zero vector finite; its norm still rounds to 0.
    return scale, squares.clamp_min(tiny).sqrt()
