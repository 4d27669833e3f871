"""TensorLy's penalties and sets that `torchbsum.prox` lacks. Each acts on factors (..., I, R)."""

import math

import torch
from torch import Tensor

from ..prox import NonNegative, Prox, Simplex
from ..prox._arguments import steps
from ..prox._members import flatten_members, sum_members
from ..prox._sets import indicator, slack


class NonNegativeL1(Prox):
    """weight·Σx on the set x ≥ 0."""

    _elementwise = True

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return self.weight * sum_members(x, batch_dims) + indicator(x >= 0, x, batch_dims)

    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        return x.sub(steps(step, x, batch_dims), alpha=self.weight).clamp_min(0)


class Smoothness(Prox):
    """weight·Σ|xᵢ − xᵢ₋₁|² down each column, with zeros beyond both ends.

    That is weight·xᴴLx for L = tridiag(−1, 2, −1). L acts on a column as the circular second
    difference acts on the column's odd extension, so an FFT solves (I + 2·step·weight·L) z = x.
    """

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        edge = torch.zeros_like(x[..., :1, :])
        jumps = x.diff(dim=-2, prepend=edge, append=edge)
        return self.weight * sum_members(jumps.abs().square(), batch_dims)

    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        if not isinstance(step, Tensor) and step == 0:
            return x
        rows = x.shape[-2]
        edge = torch.zeros_like(x[..., :1, :])
        odd = torch.cat([edge, x, edge, -x.flip(-2)], -2)
        k = torch.arange(2 * rows + 2, dtype=x.dtype.to_real(), device=x.device)[:, None]
        eigenvalues = (k * (math.pi / (2 * rows + 2))).sin().square() * 4
        damping = 1 + 2 * self.weight * steps(step, x, batch_dims) * eigenvalues
        z = torch.fft.ifft(torch.fft.fft(odd, dim=-2) / damping, dim=-2)[..., 1 : rows + 1, :]
        return z if x.is_complex() else z.real

    def _by_column(self) -> bool:
        return True


class HardSparsity(Prox):
    """The set with at most `count` entries that are not zero."""

    _scale_free = True

    def __init__(self, count: int) -> None:
        self.count = count

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return indicator(sum_members(x != 0, batch_dims) <= self.count, x, batch_dims)

    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        v = flatten_members(x, batch_dims)
        kept = v.abs().topk(min(self.count, v.shape[-1]), sorted=False).indices
        return torch.zeros_like(v).scatter_(-1, kept, v.gather(-1, kept)).view(x.shape)


class NormalizedSparsity(HardSparsity):
    """The set with at most `count` entries that are not zero, and a Frobenius norm of 1."""

    _scale_free = False

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        norm = flatten_members(x, batch_dims).norm(dim=-1)
        return super().value(x, batch_dims) + _is_one(norm, x, batch_dims)

    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        v = flatten_members(super().prox(x, step, batch_dims), batch_dims)
        size, place = v.abs().max(-1, keepdim=True)
        v = torch.where(size == 0, torch.zeros_like(v).scatter_(-1, place, 1), v / size)
        return (v / v.norm(dim=-1, keepdim=True)).view(x.shape)


class Normalized(Prox):
    """The set where the largest modulus is 1. Clip to it, and move the largest entry onto it."""

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return _is_one(flatten_members(x, batch_dims).abs().amax(-1), x, batch_dims)

    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        v = flatten_members(x, batch_dims)
        size = v.abs()
        place = size.argmax(-1, keepdim=True)
        sign = v.gather(-1, place).sgn()
        return (v / size.clamp_min(1)).scatter_(-1, place, sign + (sign == 0)).view(x.shape)


def is_non_negative(prox: Prox) -> bool:
    return isinstance(prox, NonNegative | NonNegativeL1 | Simplex)


def _is_one(size: Tensor, x: Tensor, batch_dims: int) -> Tensor:
    return indicator((size - 1).abs() <= slack(size.clamp_max(1), x), x, batch_dims)
