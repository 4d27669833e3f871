"""The factors of an iterate, in the forms that contractions take, and their products."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core._batch import shaped
from ..core._iterate import Iterate


def khatri_rao(rows: Sequence[Tensor]) -> Tensor:
    """(..., I), (..., J), … → (..., I·J·…): the outer product along the last axis, flattened."""
    # From the right, so that the innermost loop of the largest product is long.
    product = rows[-1]
    for row in rows[-2::-1]:
        product = (row.unsqueeze(-1) * product.unsqueeze(-2)).flatten(-2)
    return product


def halves(factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Factors (..., I, R) → the smallest a and b (..., R, ·) for which aᵀb is x̂ as a matrix."""
    columns = [factor.mT for factor in factors]
    cut = balanced_cut([factor.shape[-2] for factor in factors])
    return khatri_rao(columns[:cut]), khatri_rao(columns[cut:])


def balanced_cut(lengths: Sequence[int]) -> int:
    """Where to split axes into two runs whose sizes are as near as they can be."""
    cuts = range(1, len(lengths))
    return min(cuts, key=lambda cut: math.prod(lengths[:cut]) + math.prod(lengths[cut:]))


def reconstruct(factors: Sequence[Tensor]) -> Tensor:
    """Factors (..., I, R), (..., J, R), … → x̂ (..., I, J, …)."""
    a, b = halves(factors)
    return (a.mT @ b).view(*a.shape[:-2], *(factor.shape[-2] for factor in factors))


class Factors:
    """Views and products of the factors, each kept in the iterate until its factor moves.

    Args:
        at: Its slot k holds the factor of mode k, as (S, I, R) or (S, B, I, R).
        values: The factors to compute with: those of `at`, or only some of their rows.
    """

    def __init__(self, at: Iterate, values: Sequence[Tensor], tensors: int) -> None:
        self.at = at
        self.values = values
        self.tensors = tensors
        self.rank = values[0].shape[-1]

    def others(self, mode: int) -> list[int]:
        return [other for other in range(len(self.values)) if other != mode]

    def matrix(self, mode: int) -> Tensor:
        """(M, I, R)."""
        factor = self.values[mode]
        return factor if factor.ndim == 3 else factor.flatten(0, 1)

    def adjoint(self, mode: int) -> Tensor:
        """(M, R, I)."""
        return self.at.remember(("adjoint", mode), (mode,), lambda: self.matrix(mode).mH)

    def columns(self, mode: int) -> Tensor:
        """(B, W, I): the conjugated columns of all starts, side by side for one GEMM."""
        return self.at.remember(("columns", mode), (mode,), lambda: self.stack(self.adjoint(mode)))

    def gram(self, mode: int) -> Tensor:
        """(M, R, R): AᴴA."""
        return self.at.remember(
            ("gram", mode), (mode,), lambda: torch.bmm(self.adjoint(mode), self.matrix(mode))
        )

    def gram_of_others(self, mode: int) -> Tensor:
        """(M, R, R): ZᴴZ, where Z is the Khatri-Rao product of the other factors."""
        first, *rest = self.others(mode)
        product = self.gram(first)
        for other in rest:
            product = product * self.gram(other)
        return product

    def stack(self, x: Tensor) -> Tensor:
        """(M, C, I) → (B, S·C, I), contiguous."""
        members, columns, rows = x.shape
        if self.tensors > 1:
            x = x.unflatten(0, (-1, self.tensors)).transpose(0, 1)
        x = x.contiguous().resolve_conj() if x.is_complex() else x.contiguous()
        return shaped(x, self.tensors, members // self.tensors * columns, rows)

    def unstack(self, x: Tensor, columns: int) -> Tensor:
        """(B·S·C, 1, I) → (M, C, I)."""
        rows = x.shape[-1]
        if self.tensors > 1:
            x = x.view(self.tensors, -1, columns, rows).transpose(0, 1)
        return x.reshape(-1, columns, rows)
