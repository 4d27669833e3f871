"""A block as one real vector per batch member, the form that numerical solvers work on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch import Values
from .._closure._block import Block


class Flat:
    """Maps a block's values to vectors of shape (*batch, n), and back.

    Frozen parameters are left out, and a complex entry counts as two real ones. The vectors are
    in float64, so that a product of two float32 numbers neither overflows nor vanishes.
    """

    def __init__(self, block: Block) -> None:
        self._y, self._free, self._batch = block.y, block.free, block.point.batch
        self._sizes = [
            math.prod(y.shape[block.batch_dims :]) * (2 if y.is_complex() else 1) * free
            for y, free in zip(self._y, self._free, strict=True)
        ]
        dtypes = (y.real.dtype for y, free in zip(self._y, self._free, strict=True) if free)
        self.dtype = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        """The coarsest real dtype among the parameters."""

    def vector(self, values: Sequence[Tensor]) -> Tensor:
        parts = [
            part.reshape(*self._batch, math.prod(x.shape[len(self._batch) :]))
            for x, free in zip(values, self._free, strict=True)
            if free
            for part in ((x.real, x.imag) if x.is_complex() else (x,))
        ]
        return torch.cat(parts, -1).double()

    def values(self, vector: Tensor) -> Values:
        """The inverse of `vector`, in the parameters' dtypes. Frozen ones have their own value."""
        parts = vector.split(self._sizes, -1)
        return tuple(
            _shaped(part, y) if free else y
            for part, y, free in zip(parts, self._y, self._free, strict=True)
        )


def _shaped(part: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        part = torch.complex(*part.tensor_split(2, -1))
    return part.to(like.dtype).contiguous().view(like.shape)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def norm(v: Tensor) -> Tensor:
    """The Euclidean norm along the last axis, also where its square is out of range."""
    scale = v.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(v.dtype).tiny)
    return torch.linalg.vector_norm(v / scale, dim=-1) * scale[..., 0]


def unit(v: Tensor) -> Tensor:
    """v / ‖v‖, and 0 for 0."""
    return v / norm(v).clamp_min(torch.finfo(v.dtype).tiny)[..., None]


def apply(matrix: Tensor, v: Tensor) -> Tensor:
    """(*batch, m, n) times (*batch, n)."""
    return (matrix @ v[..., None])[..., 0]
