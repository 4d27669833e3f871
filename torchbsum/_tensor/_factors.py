"""The current factors, in the forms that contractions take."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from ..core._problem import Memo

T = TypeVar("T")


def khatri_rao(rows: Sequence[Tensor]) -> Tensor:
    """(..., I), (..., J), … → (..., I·J·…): the outer product along the last axis, flattened."""
    # From the right, so that the innermost loop of the largest product is long.
    return reduce(lambda b, a: (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2), rows[::-1])


class Factors:
    """Views and products of the live parameters, each computed once while those stay put."""

    adrift: Tensor | None = None
    """In a first step that may spread their columns apart, the starts that fit worse than zero."""
    expanded: tuple[Tensor, Tensor]
    """The Gram matrix and the factor from which the loss was last expanded."""

    def __init__(self, params: Sequence[Tensor], memo: Memo, tensors: int) -> None:
        self.params = params
        self.memo = memo
        self.tensors = tensors
        self.rank = params[0].shape[-1]
        self.sweep = 0
        """The number of the current step, which says where a plan of several sweeps stands."""

    def remember(self, key: Hashable, modes: Iterable[int], compute: Callable[[], T]) -> T:
        """`compute()`, kept until the factor of one of these modes moves."""
        return self.memo.get(key, (self.params[mode] for mode in modes), compute)

    def others(self, mode: int) -> list[int]:
        return [other for other in range(len(self.params)) if other != mode]

    def matrix(self, mode: int) -> Tensor:
        """(M, I, R)."""
        factor = self.params[mode]
        return factor if factor.ndim == 3 else factor.flatten(0, 1)

    def columns(self, mode: int) -> Tensor:
        """(B, W, I): the conjugated columns of all starts, side by side for one GEMM."""
        return self.remember(("columns", mode), [mode], lambda: self.stack(self.matrix(mode).mH))

    def gram(self, mode: int) -> Tensor:
        """(M, R, R): AᴴA."""

        def compute() -> Tensor:
            matrix = self.matrix(mode)
            return torch.bmm(matrix.mH, matrix)

        return self.remember(("gram", mode), [mode], compute)

    def gram_of_others(self, mode: int) -> Tensor:
        """(M, R, R): ZᴴZ, where Z is the Khatri-Rao product of the other factors."""
        return reduce(torch.mul, [self.gram(other) for other in self.others(mode)])

    def stack(self, x: Tensor) -> Tensor:
        """(M, C, I) → (B, S·C, I), contiguous."""
        if self.tensors > 1:
            x = x.unflatten(0, (-1, self.tensors)).transpose(0, 1)
        return x.contiguous().resolve_conj().view(self.tensors, -1, x.shape[-1])

    def unstack(self, x: Tensor, columns: int) -> Tensor:
        """(B·S·C, 1, I) → (M, C, I)."""
        rows = x.shape[-1]
        if self.tensors > 1:
            x = x.view(self.tensors, -1, columns, rows).transpose(0, 1)
        return x.reshape(-1, columns, rows)
