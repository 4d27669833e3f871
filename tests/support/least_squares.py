"""Least-squares problems whose bounds, block minimisers and solutions have closed forms."""

import math

import torch

from torchbsum import BlockOptimizer, Surrogate


def randn(*shape, seed=0, dtype=torch.float64, device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, generator=generator).to(device)


def times(matrix, v):
    return (matrix @ v[..., None])[..., 0]


def conditioned(n, condition, *, batch=(), dtype=torch.float64, device="cpu"):
    """Matrices A such that the eigenvalues of AᴴA run from 1 down to 1 / condition."""
    wide = torch.promote_types(dtype, torch.float64)
    rotation = torch.linalg.qr(randn(*batch, n, n, seed=n, dtype=wide)).Q
    spectrum = torch.logspace(0, -math.log10(condition) / 2, n, dtype=torch.float64)
    return (spectrum[:, None] * rotation).to(device, dtype)


class LeastSquares:
    """½‖A x − b‖² for each member, with x cut into three parameters of two entries each."""

    def __init__(self, device, batch=(), *, dtype=torch.float64, seed=0):
        options = {"dtype": dtype, "device": device}
        self.a = randn(*batch, 9, 6, seed=seed, **options) + 0.5
        self.b = randn(*batch, 9, seed=seed + 1, **options)
        self.start(randn(*batch, 6, seed=seed + 2, **options))

    def start(self, x):
        self.params = [torch.nn.Parameter(part.clone()) for part in x.split(2, -1)]

    def member(self, index):
        alone = LeastSquares(self.a.device)
        alone.a, alone.b = self.a[index], self.b[index]
        alone.start(self.x[index])
        return alone

    @property
    def x(self):
        return torch.cat(self.params, -1).detach()

    def at(self, x):
        residual = times(self.a, x) - self.b
        return (residual.conj() * residual).real.sum(-1) / 2

    def loss(self):
        return self.at(torch.cat(self.params, -1))

    def gradient(self, x):
        return times(self.a.mH, times(self.a, x) - self.b)

    def solution(self):
        return times(torch.linalg.pinv(self.a), self.b)

    def minimised(self, x, blocks, weight=0.0):
        """x with these blocks at the minimiser of the loss plus weight/2 ‖· − x‖²."""
        columns = [2 * block + k for block in blocks for k in (0, 1)]
        part, new = self.a[..., columns], x.clone()
        gram = part.mH @ part + weight * torch.eye(len(columns)).to(part)
        new[..., columns] -= times(torch.linalg.inv(gram), self.gradient(x)[..., columns])
        return new

    def argmin(self, *blocks, weight=0.0):
        def argmin(y):
            parts = self.minimised(self.x, blocks, weight).split(2, -1)
            return tuple(parts[block] for block in blocks)

        return argmin

    def value(self, *blocks, weight=0.0):
        def value(x, y):
            x, y = (x, y) if len(blocks) > 1 else ((x,), (y,))
            parts = [x[blocks.index(i)] if i in blocks else p for i, p in enumerate(self.params)]
            move = torch.cat(x, -1) - torch.cat(y, -1)
            return self.at(torch.cat(parts, -1)) + weight / 2 * (move.conj() * move).real.sum(-1)

        return value

    def exact(self, block):
        return Surrogate(argmin=self.argmin(block))

    def optimizer(self, surrogate=lambda block: None, prox=None, **options):
        """One group per parameter, with the surrogate that `surrogate(block)` gives."""
        groups = [
            {"params": [p], "surrogate": surrogate(i), "prox": prox}
            for i, p in enumerate(self.params)
        ]
        return BlockOptimizer(groups, batch_dims=self.b.ndim - 1, **options)
