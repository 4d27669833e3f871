"""Batched linear algebra in pieces, around faults of PyTorch on CUDA."""

from collections.abc import Callable

import torch
from torch import Tensor

# Batched triangular solves have gone silently wrong from 524,281 right-hand sides on
# (pytorch/pytorch#187717).
MAX_COLUMNS = 2**18
MAX_MATRICES = 2**14  # batched `eigh` is reported to raise from about 32,000 on


def by_columns(solve: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """`solve(rhs)`, for any number of right-hand sides."""
    if rhs.shape[-1] <= MAX_COLUMNS:
        return solve(rhs)
    return torch.cat([solve(part).mT for part in rhs.split(MAX_COLUMNS, -1)], -2).mT


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for any number of matrices."""
    if matrices.shape[:-2].numel() <= MAX_MATRICES:
        return torch.linalg.eigh(matrices)
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(MAX_MATRICES))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)
