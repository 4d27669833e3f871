"""Orthonormal bases, in double precision, of subspaces that hold a good fit."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._tensor._interface import Data
from .._tensor._range import double
from ..core._iterate import Iterate
from ._problem import LeastSquares

WIDTH = 3  # columns for each component: its own, its MTTKRP's and its previous one
POWER_STEPS = 2


def widths(shape: Sequence[int], rank: int) -> list[int]:
    return [min(rows, WIDTH * rank) for rows in shape]


def bytes_for(data: Data, rank: int, starts: int, subspaces: int) -> int:
    """Of the bases and cores in all their forms, a sketch on its way, and a sweep's products."""
    columns = widths(data.shape, rank)
    core = math.prod(columns)
    bases = sum(k * rows for k, rows in zip(columns, data.shape, strict=True))
    sketch = max(core // k * rows for k, rows in zip(columns, data.shape, strict=True))
    products = starts * (2 * rank * core // min(columns) + bases)
    entries = subspaces * (3 * core + 2 * bases) + 2 * sketch + products
    return entries * double(data.dtype).itemsize


def sketched(data: Data, rank: int) -> list[Tensor]:
    """(1, I, K) for each mode: its leading subspace, by one Tucker sweep from a random start."""
    rng = np.random.default_rng(0)
    wide = double(data.dtype)
    draws = [rng.standard_normal((1, rows, k)) for rows, k in _sizes(data, rank)]
    bases = [_orthonormal(data, torch.from_numpy(draw).to(data.device, wide)) for draw in draws]
    for mode, (rows, k) in enumerate(_sizes(data, rank)):
        if k < rows:
            others = [None if n == mode else b.to(data.dtype) for n, b in enumerate(bases)]
            unfolding = data.project(others).to(wide).movedim(1 + mode, 1).flatten(2)
            for _ in range(POWER_STEPS):
                image = torch.linalg.qr(unfolding.mH @ bases[mode]).Q
                bases[mode] = _orthonormal(data, unfolding @ image)
    return bases


def following(problem: LeastSquares, at: Iterate, previous: Sequence[Tensor]) -> list[Tensor]:
    """(S, I, K) for each mode: the span of a start's factor, its MTTKRP and its previous factor.

    It holds the gradient, so a point that is stationary in it is stationary. And it holds the
    way back, so extrapolation goes on undisturbed.
    """
    data = problem.data
    bases = []
    for mode, (factor, before) in enumerate(zip(at.values, previous, strict=True)):
        columns = torch.cat([factor, problem.equations(at, mode).rhs.mT, before], -1)
        bases.append(_orthonormal(data, columns.to(double(data.dtype))))
    return bases


def _sizes(data: Data, rank: int) -> list[tuple[int, int]]:
    return list(zip(data.shape, widths(data.shape, rank), strict=True))


def _orthonormal(data: Data, columns: Tensor) -> Tensor:
    """Householder's Q is orthonormal even where the columns are dependent or zero."""
    return data.common(torch.linalg.qr(columns).Q.contiguous())
