"""Batched least squares with a ridge, or with the bound on the norm that a ridge enforces."""

import torch
from torch import Tensor

from ._network import energy

# `eigh` is accurate to a few eps of the trace, so an eigenvalue below this share may well be 0.
NULL_SHARE = 1e-14
NEWTON_STEPS = 8


def spectrum(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, largest first and exactly 0 on the null space, and their eigenvectors.

    One NaN would make `eigh` raise for the whole batch. It is given zeros for such a member,
    whose eigenvalues come back as NaN.
    """
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    unit = (torch.view_as_real(gram) / -trace[..., None, None]).nan_to_num(0, 0, 0)
    negated, vectors = torch.linalg.eigh(torch.view_as_complex(unit))
    return torch.where(negated < -NULL_SHARE, -negated, 0) * trace, vectors


class Ridge:
    """X(μ) = argmin ‖A X − B‖² + μ ‖X‖² for any μ ≥ 0, from one eigendecomposition.

    That is of AᴴA or AAᴴ, whichever is smaller, so the cost is linear in A's longer side.
    X stays in the row space of A: rounding errors outside it would be divided by μ.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        # X(μ) = basis · diag(1 / (values + μ)) · coordinates, and the basis is orthogonal.
        adjoint = a.mH.resolve_conj()
        if a.shape[-1] <= a.shape[-2]:
            self.values, self.basis = spectrum(adjoint @ a)
            self.coordinates = self.basis.mH @ (adjoint @ b)
            self.masses = energy(self.coordinates, -1)
        else:
            self.values, vectors = spectrum(a @ adjoint)
            self.basis, self.coordinates = adjoint @ vectors, vectors.mH @ b
            self.masses = energy(self.coordinates, -1) * self.values

    def solve(self, ridge: Tensor) -> Tensor:
        """X(μ), with one μ for each matrix. X(0) is the solution of least norm."""
        gains = torch.where(self.values == 0, 0, 1 / (self.values + ridge[..., None]))
        return self.basis @ (gains[..., None] * self.coordinates)

    def ridge_for(self, budget: Tensor) -> Tensor:
        """The least μ at which ‖X(μ)‖² = Σ mass / (value + μ)² is within a positive `budget`.

        1 / ‖X(μ)‖ is concave and nearly linear, so Newton's method climbs to the root from any
        point below it, and needs no bracket (Moré and Sorensen's trust-region step).
        """
        # The terms go on the first axis, where sums over a few of them are far quicker.
        values, masses = (x.movedim(-1, 0).contiguous() for x in (self.values, self.masses))
        null = values == 0
        values, masses = values.masked_fill(null, torch.inf), masses.masked_fill(null, 0) / budget
        # The terms from any one on, with their values raised to the first's, bound μ from below.
        tails = masses.flip(0).cumsum(0).flip(0)
        ridge = (tails.sqrt() - values).amax(0).clamp(min=0)
        for _ in range(NEWTON_STEPS):
            shifted = values + ridge
            terms = masses / shifted.square()
            load, slope = terms.sum(0), (terms / shifted).sum(0)
            ridge = torch.where(load > 1, ridge + (load.sqrt() - 1) * load / slope, ridge)
        return ridge
