"""The proximal weight λ of every column."""

import torch
from torch import Tensor

from ._methods import Method


class Damping:
    """λ = offset + slope · curvature, where the curvature is the Gram matrix's diagonal.

    The method's λ₀ + λ₁e goes into the slope if it is relative, and else into the offset. Both
    have a floor: the slope of the Gram matrix's rounding error, the offset for zero columns.
    """

    def __init__(self, method: Method, rank: int, dtype: torch.dtype, device: torch.device) -> None:
        info = torch.finfo(dtype)
        offset, slope = info.tiny / info.eps, (rank + 4) * info.eps
        if method.relative:
            slope += method.lambda0
        else:
            offset += method.lambda0
        self.method = method
        self.least = [torch.full((1, 1, 1), c, dtype=dtype, device=device) for c in (offset, slope)]
        self.terms = list(self.least)
        self.identity = torch.eye(rank, dtype=dtype, device=device)

    def follow(self, error: Tensor) -> None:
        """Take each member's relative error e at the start of a step."""
        k = 1 if self.method.relative else 0
        self.terms[k] = self.least[k].add(error.view(-1, 1, 1), alpha=self.method.lambda1)

    def weights(self, gram: Tensor) -> Tensor:
        """(·, R, R) → (·, R, 1)."""
        count = gram.shape[0]
        offset, slope = (
            # Where entries are missing, every row of a member has its own Gram matrix.
            term.repeat_interleave(count // term.shape[0], 0) if 1 < term.shape[0] < count else term
            for term in self.terms
        )
        return torch.addcmul(offset, slope, curvature(gram))


def curvature(gram: Tensor) -> Tensor:
    """(·, R, R) → (·, R, 1): the diagonal."""
    return gram.diagonal(0, 1, 2).real.unsqueeze(2)
