"""Batched least squares with a ridge, or with the bound on the norm that a ridge enforces."""

import torch
from torch import Tensor

from ._gradients import ratio, variation, with_gradient_of
from ._matrices import energy, product, spectrum

# The counts are fixed, so that nothing is read on the host. The first bracket spans a factor of at
# most 1 / NULL_SHARE; bisection leaves one of 1.7, and Newton's method a relative error of 2e-9.
BISECTIONS = 6
NEWTON_STEPS = 5


class Ridge:
    """X(μ) = argmin ‖A X − B‖² + μ ‖X‖² for any μ ≥ 0, from one eigendecomposition.

    That is of AᴴA or AAᴴ, whichever is smaller, so the cost is linear in A's longer side.
    X stays in the row space of A: rounding errors outside it would be divided by μ.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        # X(μ) = basis · diag(1 / (values + μ)) · coordinates, and the basis is orthogonal.
        adjoint = a.conj_physical().mT
        is_tall = a.shape[-1] <= a.shape[-2]
        self.gram = adjoint @ a if is_tall else a @ adjoint
        self.values, self.vectors = spectrum(self.gram.detach())
        if is_tall:
            self.basis = self.vectors
            self.coordinates = product(self.vectors.mH, adjoint @ b)
            self.masses = energy(self.coordinates.detach(), -1)
        else:
            self.basis = product(adjoint, self.vectors)
            self.coordinates = product(self.vectors.mH, b)
            # The columns' squared norms are the values, but more accurate where these are small.
            self.masses = (energy(self.coordinates, -1) * energy(self.basis, -2)).detach()

    def solve(self, ridge: Tensor) -> Tensor:
        """X(μ), with one μ for each matrix. X(0) is the solution of least norm."""
        gains = (self.values + ridge[..., None]).reciprocal().masked_fill(self.values == 0, 0)
        x = product(self.basis, gains[..., None] * self.coordinates)
        return with_gradient_of(x, self._expansion(ridge)) if x.requires_grad else x

    def within(self, budget: Tensor) -> Tensor:
        """argmin ‖A X − B‖² subject to ‖X‖² ≤ budget, which is positive."""
        ridge = self.ridge_for(budget.detach())
        x = self.solve(ridge)
        if not (x.requires_grad or budget.requires_grad):
            return x
        # Where the budget binds, μ moves so that ‖X(μ)‖² stays equal to it.
        terms = self.masses / (self.values + ridge[..., None]) ** 3
        slope = 2 * terms.masked_fill(self.values == 0, 0).sum(-1)
        excess = variation(energy(x, (-2, -1)) - budget)
        return self.solve(ridge + ratio(excess, slope * (ridge > 0)))

    def _expansion(self, ridge: Tensor) -> Tensor:
        """X(μ) to first order in the Gram matrix G, with no division by gaps between eigenvalues.

        R = (G + μ)⁻¹ changes by −R dG R. At μ = 0 it is the pseudo-inverse, whose range turns too.
        """
        shifted = self.values + ridge[..., None]
        gains = ratio(1, shifted)[..., None]
        turning = gains.square() * (shifted == 0)[..., None, :]
        slopes = (turning + turning.mT - gains * gains.mT).detach()
        change = self.vectors.mH @ variation(self.gram) @ self.vectors
        return self.basis @ (gains * self.coordinates + (slopes * change) @ self.coordinates)

    def ridge_for(self, budget: Tensor) -> Tensor:
        """The least μ at which ‖X(μ)‖² = Σ mass / (value + μ)² is within a positive `budget`.

        1 / ‖X(μ)‖ is concave and nearly linear, so Newton's method climbs to the root from any
        point below it (Moré and Sorensen's trust-region step). It climbs slowly past values of
        very different sizes, so bisection first finds the root's order of magnitude.
        """
        # The terms go on the first axis, where sums over a few of them are far quicker.
        values, masses = (x.movedim(-1, 0).contiguous() for x in (self.values, self.masses))
        null = values == 0
        largest = values[0]
        values = torch.where(null, largest, values)
        masses = masses.masked_fill(null, 0) / budget
        above = masses.sum(0).sqrt()
        below = (above - largest).clamp(min=0)
        if len(values) == 1:
            return below

        # The unknown is the smallest denominator, μ + the least value.
        least = values.amin(0)
        gaps = values - least
        shift = below + least
        width = (above + least) / (below + least)
        for _ in range(BISECTIONS):
            trial = shift * width.sqrt_()
            shift = torch.where((masses / (gaps + trial).square_()).sum(0) > 1, trial, shift)
        for _ in range(NEWTON_STEPS):
            shifted = gaps + shift
            terms = masses / shifted.square()
            load = terms.sum(0)
            slope = (terms / shifted).sum(0)
            # With power to spare the step is negative, or 0 / 0, and is not taken.
            shift = shift.fmax(shift.addcdiv(load * load.sqrt() - load, slope))
        return (shift - least).clamp(min=0)
