"""A block as one real vector per batch member, the form that numerical solvers work on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._boundary._arrays import computing_device
from .._batch import Values
from .._protocol import Update


class Flat:
    """Maps a block's values to vectors of shape (*batch, n), and back.

    A complex entry counts as two real ones. The vectors are in float64, so that a product of
    two float32 numbers neither overflows nor vanishes.
    """

    def __init__(self, update: Update) -> None:
        computing_device(None, update.y[0].device)
        self._y = update.y
        self._batch = update.batch
        self._entries = [math.prod(y.shape[update.batch_dims :]) for y in self._y]
        self.dtype = max((y.real.dtype for y in self._y), key=lambda dtype: torch.finfo(dtype).eps)
        """The coarsest real dtype among the parameters."""

    def vector(self, values: Sequence[Tensor]) -> Tensor:
        parts = [
            part.reshape(*self._batch, entries)
            for x, entries in zip(values, self._entries, strict=True)
            for part in ((x.real, x.imag) if x.is_complex() else (x,))
        ]
        return torch.cat(parts, -1).double()

    def values(self, vector: Tensor) -> Values:
        """The inverse of `vector`, in the parameters' dtypes."""
        sizes = [n * (1 + y.is_complex()) for n, y in zip(self._entries, self._y, strict=True)]
        return tuple(map(_shaped, vector.split(sizes, -1), self._y))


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
