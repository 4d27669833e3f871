"""Least squares under a budget for each group of antennas, beside the total.

With a multiplier λ for each budget, the minimiser is X(λ) = (AᴴA + Λ)⁻¹ AᴴB, where the diagonal Λ
has for each antenna the sum of its budgets' multipliers. The dual problem is concave and has one
unknown for each budget. A barrier method solves it: λ stays positive, so AᴴA may be singular.
"""

import torch
from torch import Tensor

from ._gradients import root, variation, with_gradient_of
from ._matrices import NULL_SHARE, energy, solve

# The count is fixed, so that nothing is read on the host. With up to 32 antennas, signal-to-noise
# ratios from -20 to 80 dB and path losses of 80 dB, it left the error within 1e-10 of the least.
NEWTON_STEPS = 24
# The logarithms of the largest factors by which a step lowers the barrier and changes a multiplier.
BARRIER_STEP = 3.0
LONGEST_STEP = 4.0
# The barrier, as a share of the mean multiplier, at which slacks are about to be lost in rounding.
LEAST_BARRIER = 1e-13
# Where no budget binds, all multipliers tend to 0. They stop at this share of the trace of AᴴA,
# because rounding errors in its null space are divided by them.
LEAST_MULTIPLIER = 1e-11


def antenna_least_squares(
    a: Tensor, b: Tensor, power: Tensor, antenna_power: Tensor, groups: Tensor
) -> Tensor:
    """argmin ‖A X − B‖², where the rows of X are antennas, within all the budgets of a cell.

    Args:
        power: (...), positive.
        antenna_power: (..., G), and `groups` (G, T) has 1 where the group has the antenna.
    """
    # In units of each antenna's budget, all unknowns are of one size and dead antennas drop out.
    limits = antenna_power.minimum(power[..., None])
    units = limits @ groups
    total = units / power[..., None]
    # A total that the groups imply would make the multipliers ambiguous, so it is moved aside.
    is_implied = antenna_power.sum(-1, keepdim=True) <= power[..., None]
    total = torch.where(is_implied, total / 2, total)[..., None, :]
    own = groups * torch.where(limits < antenna_power, 0.5, 1)[..., None]
    scale = root(units)
    problem = _Budgeted(a * scale[..., None, :], b, torch.cat([own, total], -2))
    return scale[..., None] * problem.solve()


class _Budgeted:
    """argmin ‖A X − B‖² subject to Σₜ shares[g, t] · ‖row t of X‖² ≤ 1 for every budget g."""

    def __init__(self, a: Tensor, b: Tensor, shares: Tensor) -> None:
        gram = a.mH @ a
        trace = energy(a.detach(), (-2, -1))[..., None, None]
        scale = trace.masked_fill(trace == 0, 1)
        self.gram = gram / scale
        self.right = a.mH @ b / scale
        self.shares = shares
        self.eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)

    def solve(self) -> Tensor:
        with torch.no_grad():
            multipliers, barrier = self._central_path()
        x, loads, hessian = self._at(multipliers)
        if not x.requires_grad:
            return x
        # The implicit function theorem, on the equations of the last Newton step.
        jacobian = hessian.detach() + (barrier / multipliers.square()).diag_embed()
        change = solve(jacobian, variation(loads)[..., None])[..., 0]
        return with_gradient_of(x, self._at(multipliers + change)[0])

    def _at(self, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X(λ), the share of each budget that it spends, and minus the Jacobian of those loads."""
        diagonal = (multipliers[..., None] * self.shares).sum(-2) + NULL_SHARE
        matrix = self.gram + diagonal.diag_embed()
        sides = [self.right, self.eye.expand_as(matrix)]
        x, inverse = solve(matrix, torch.cat(sides, -1)).tensor_split([self.right.shape[-1]], -1)
        loads = (self.shares * energy(x, -1)[..., None, :]).sum(-1)
        coupling = 2 * (inverse.conj() * (x @ x.mH)).real
        return x, loads, self.shares @ coupling @ self.shares.mT

    def _central_path(self) -> tuple[Tensor, Tensor]:
        """Follow the solution of load(λ) + barrier / λ = 1 while the barrier falls.

        Loads are close to powers of λ, so Newton's method works on the logarithms of both sides
        and of λ. The barrier waits while the residual is large.
        """
        # Multipliers of this size would keep to the budgets by themselves, were AᴴA zero.
        barrier = energy(self.right, (-2, -1)).sqrt()[..., None] + LEAST_MULTIPLIER
        multipliers = barrier.expand(*barrier.shape[:-1], self.shares.shape[-2])
        for _ in range(NEWTON_STEPS):
            _, loads, hessian = self._at(multipliers)
            slacks = barrier / multipliers
            residual = (loads + slacks).log()
            room = torch.minimum(
                barrier / (LEAST_BARRIER * multipliers.mean(-1, keepdim=True)),
                multipliers.amax(-1, keepdim=True) / LEAST_MULTIPLIER,
            )
            fall = BARRIER_STEP * (1 - residual.abs().amax(-1, keepdim=True))
            fall = fall.minimum(room.log()).clamp(min=0)
            jacobian = hessian + (slacks / multipliers).diag_embed()
            rise = solve(jacobian, ((loads + slacks) * residual - slacks * fall)[..., None])[..., 0]
            growth = (rise / multipliers).clamp(-LONGEST_STEP, LONGEST_STEP)
            multipliers = multipliers * growth.exp()
            barrier = barrier / fall.exp()
        return multipliers, barrier
