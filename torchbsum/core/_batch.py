"""Arithmetic on batch members. A per-member tensor has exactly the batch's shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

Values = tuple[Tensor, ...]
"""One tensor for each parameter of a block."""


def shaped(x: Tensor, *shape: int) -> Tensor:
    """`x.reshape(shape)`. On small problems, even a view costs as much as the arithmetic."""
    return x if x.shape == shape else x.reshape(*shape) if shape else x.reshape(())


def spread(per_member: Tensor, like: Tensor) -> Tensor:
    """View a per-member tensor so that it broadcasts against `like`."""
    return shaped(per_member, *per_member.shape, *(1,) * (like.ndim - per_member.ndim))


def total(x: Tensor, batch_dims: int) -> Tensor:
    """Sum over each member's own axes."""
    return x.sum(tuple(range(batch_dims, x.ndim))) if x.ndim > batch_dims else x


def inner(xs: Sequence[Tensor], ys: Sequence[Tensor], batch_dims: int) -> Tensor:
    """The real inner product Re⟨x, y⟩ of each member."""
    first, *rest = (total((x.conj() * y).real, batch_dims) for x, y in zip(xs, ys, strict=True))
    return sum(rest, first)


def subtract(xs: Sequence[Tensor], ys: Sequence[Tensor]) -> Values:
    return tuple(x - y for x, y in zip(xs, ys, strict=True))


def advance(xs: Sequence[Tensor], step: Tensor, directions: Sequence[Tensor]) -> Values:
    """x + step · direction, with one step per member."""
    return tuple(
        x + spread(step, x).to(x.real.dtype) * d for x, d in zip(xs, directions, strict=True)
    )


def choose(mask: Tensor, xs: Sequence[Tensor], ys: Sequence[Tensor]) -> Values:
    """x for the members where `mask` holds, y for the others."""
    masks = _spread_over(mask, xs)
    return tuple(torch.where(m, x, y) for m, x, y in zip(masks, xs, ys, strict=True))


def mix(xs: Sequence[Tensor], weight: Tensor, ys: Sequence[Tensor]) -> Values:
    """x + weight · (y − x), with one weight per member."""
    return tuple(
        torch.lerp(x, y, w if w.dtype == x.dtype else w.to(x.dtype))
        for w, x, y in zip(_spread_over(weight, xs), xs, ys, strict=True)
    )


def finite(xs: Sequence[Tensor], batch_dims: int) -> Tensor:
    """Which members hold neither NaN nor infinity."""
    first, *rest = (total(~x.isfinite(), batch_dims) == 0 for x in xs)
    for mask in rest:
        first = first & mask
    return first


def _spread_over(per_member: Tensor, xs: Sequence[Tensor]) -> list[Tensor]:
    views = {ndim: spread(per_member, x) for ndim, x in {x.ndim: x for x in xs}.items()}
    return [views[x.ndim] for x in xs]
