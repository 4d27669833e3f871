"""CP's surrogate: least squares in one factor, plus a proximal term."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._boundary._linalg import by_columns
from .._tensor._interface import Equations
from ..core._batch import Values, choose, shaped, spread
from ..core._iterate import Evaluation
from ..core._protocol import BoundByGain, Update
from ..prox import NonNegative, SquaredL2
from ..prox._base import structure_of
from . import _solvers
from ._methods import for_each_system
from ._problem import LeastSquares

# A sweep of HALS over the columns costs about as much as an MTTKRP with this many entries.
ENTRIES_PER_HALS_SWEEP = 2**20
HALS_SWEEPS = (2, 6)
# HALS takes calls in proportion to the rank, and ADMM does not. Under non-negativity HALS measured
# faster at ranks up to 8, and ADMM at rank 20, where the Gram matrices are also worse conditioned.
ADMM_RANK = 16
# An inner solve cannot settle to less than a few roundings of its result.
INNER_ROUNDINGS = 16
OVER_RELAXATION = 0.3  # chosen together with the constants of extrapolation
# Keeps Gram-Schmidt clear of rounding in single precision, and defined beyond a mode's length.
GRAM_SCHMIDT_RIDGE = 1e-4
# Each pass resolves columns that are √ridge times smaller, so three find a signal on any baseline
# that single precision can hold.
GRAM_SCHMIDT_PASSES = 3
# Of 500 starts on a high baseline, 48 ended in a poor minimum after one such sweep, 20 after two,
# and none after three.
ORTHOGONAL_SWEEPS = 3
# The later two are undone if they leave more than this share of the squared norm. Data that the
# model explains so poorly have several good minima, and those sweeps lead all starts to one.
MOST_UNEXPLAINED = 0.2
RESTORING_RIDGE = 1e-3  # stands in for the proximal term, which would recall the old factor
ERROR_TO_BEAT = "orthogonal sweeps/error"  # a key in memory


class Effort(NamedTuple):
    """How to solve for a constrained factor: by ADMM or HALS, in at most `steps`, to `tol`.

    A `tol` other than 0 is tested on the host.
    """

    admm: bool
    steps: int
    tol: float = 0.0


class FactorBound(BoundByGain):
    """u(A, Y) = ‖X − ⟦…, A, …⟧‖² + Σᵣ λᵣ ‖aᵣ − yᵣ‖².

    The second term is never negative, and vanishes with its gradient at A = Y, so u is a tight
    bound for any λ ≥ 0. Every method's λ has a floor of the size of the Gram matrix's rounding
    error. That makes singular normal equations solvable, and unlike a ridge it moves no fixed
    point.
    """

    def __init__(self, update: Update, effort: Effort | None = None) -> None:
        self.update = update
        self.effort = effort
        problem: Any = update.sweep.problem
        self.problem: LeastSquares = problem
        (self.mode,) = update.block.slots
        (self.prox,) = update.block.proxes
        (self.y,) = update.y
        self.equations = problem.equations(update.at, self.mode)
        self.curvature = _solvers.curvature(self.equations.gram)
        offset, slope = problem.damping.least
        if problem.preset.lambda1:
            terms = update.sweep.once("damping", self._damping)
            offset, slope = [for_each_system(term, self.curvature.shape[0]) for term in terms]
        self.weights = torch.addcmul(offset, slope, self.curvature)
        self.diagonal = self.weights
        """What is added to the Gram matrix: λ, and any ridge."""
        # The solvers' results inherit this order in memory, which is the one that GEMM takes.
        self.old = self.equations.lay_out(self.y).contiguous()

    def propose(self) -> Values:
        prox = self.prox
        if prox is None:
            x = _solvers.least_squares(self._system(), self.old)
        elif isinstance(prox, SquaredL2) and structure_of(prox).elementwise:
            x = _solvers.least_squares(self._system(ridge=float(prox.weight)), self.old)
        else:
            admm, steps, tol = self._effort()
            if admm:
                factor = _solvers.splitting(self._system(), self.y.flatten(0, -3), prox, steps, tol)
                return (shaped(factor, *self.y.shape),)
            x = _solvers.coordinate_descent(self._system(), self.old, prox, steps, tol)
        return (shaped(x.mT, *self.y.shape),)

    def gain(self, x: Values) -> Tensor:
        gain = _solvers.gain(self._system(), self.y.flatten(0, -3), x[0].flatten(0, -3))
        return shaped(gain, *self.y.shape[:-2])

    def evaluate(self, x: Values) -> Evaluation | None:
        return self.problem.evaluate_update(self.update.at, self.mode, x[0])

    def over_relax(self, x: Values, momentum: Tensor) -> Values:
        """From y past the minimiser x, the further the larger the member's momentum.

        A quadratic bound is symmetric about its minimiser, so any move under twice as long
        descends. In its first sweeps, a start that fits worse than zero is orthogonalised instead.
        """
        sweep = self.update.sweep
        if self.prox is not None or len(self.problem.modes.free) == 1:  # x cannot be bettered
            return x
        weight = sweep.once("over-relaxation", self._overshoot, momentum)
        relaxed = (torch.lerp(x[0], self.y, weight),)
        if sweep.start.step >= ORTHOGONAL_SWEEPS or not self._may_orthogonalize():
            return relaxed
        return choose(
            sweep.once("orthogonalizing", self._orthogonalizing), [self._afresh()], relaxed
        )

    def _orthogonalizing(self) -> Tensor:
        """The members that began worse than zero, for as long as it lowers their error."""
        sweep = self.update.sweep
        error = self._error()
        if sweep.start.step == 0:
            members = error > 1
        else:
            members = error < sweep.memory.pop(ERROR_TO_BEAT, 0)
            loss = self.problem.evaluation(sweep.start).loss
            sweep.try_only(members, below=MOST_UNEXPLAINED * loss / error.square())
        if sweep.start.step + 1 < ORTHOGONAL_SWEEPS:
            sweep.memory[ERROR_TO_BEAT] = error * members
        return members

    def _may_orthogonalize(self) -> bool:
        preset = self.problem.preset
        return preset.relative and preset.lambda1 > 0 and not self.problem.modes.proxes

    def _afresh(self) -> Tensor:
        """A factor that owes nothing to y. The last of the sweep restores the fit."""
        gram, rhs, constant, _ = self.equations
        if self.mode != self.problem.modes.free[-1]:
            return orthogonalized(rhs.mT.reshape(self.y.shape), self.y)
        offset, _ = self.problem.damping.least
        ridge = self.diagonal - self.weights + offset + RESTORING_RIDGE * self.curvature
        system = Equations(gram.addcmul(ridge, self.problem.damping.identity), rhs, constant)
        return _solvers.least_squares(system, self.old).mT.reshape(self.y.shape)

    def _overshoot(self, momentum: Tensor) -> Tensor:
        weight = spread(momentum * -OVER_RELAXATION, self.y)
        return weight if weight.dtype == self.y.dtype else weight.to(self.y.dtype)

    def _damping(self) -> tuple[Tensor, Tensor]:
        return self.problem.damping.terms(self._error())

    def _error(self) -> Tensor:
        """The relative error at the start of the step."""
        error = self.problem.evaluation(self.update.sweep.start).figure
        assert error is not None
        return error

    def _system(self, ridge: float = 0.0) -> Equations:
        """The normal equations of u(·, y)."""
        gram, rhs, constant, _ = self.equations
        diagonal = self.diagonal + ridge if ridge else self.diagonal
        gram = gram.addcmul(diagonal, self.problem.damping.identity)
        return Equations(gram, rhs.addcmul(self.weights, self.old), constant)

    def _effort(self) -> Effort:
        if self.effort is not None:
            least = INNER_ROUNDINGS * torch.finfo(self.y.dtype).eps
            return self.effort._replace(tol=max(self.effort.tol, least))
        high_rank = isinstance(self.prox, NonNegative) and self.y.shape[-1] >= ADMM_RANK
        if high_rank or not structure_of(self.prox).elementwise:
            return Effort(admm=True, steps=_solvers.ADMM_STEPS)
        affordable = math.prod(self.problem.data.shape) // ENTRIES_PER_HALS_SWEEP
        return Effort(admm=False, steps=min(HALS_SWEEPS[0] + affordable, HALS_SWEEPS[1]))


def orthogonalized(mttkrp: Tensor, y: Tensor) -> Tensor:
    """The columns of an MTTKRP (..., I, R) made orthogonal, and each as long as it is in y.

    A first sweep pulls all of a random start's columns toward the largest component. Those that
    land on the same one can take hundreds of sweeps to find the components that they have missed.
    This is a step of subspace iteration instead. A zero column stays zero.
    """
    tiny = torch.finfo(y.dtype).tiny / torch.finfo(y.dtype).eps
    q = (mttkrp / mttkrp.abs().amax(-2, keepdim=True).clamp(min=tiny)).flatten(0, -3).mH
    for _ in range(GRAM_SCHMIDT_PASSES):
        gram = q @ q.mH
        ridge = (GRAM_SCHMIDT_RIDGE * _solvers.curvature(gram) + tiny)[..., 0].diag_embed()
        cholesky, _ = torch.linalg.cholesky_ex(gram + ridge)
        q = by_columns(partial(torch.linalg.solve_triangular, cholesky, upper=False), q)
    q = q.mH.reshape(y.shape)
    have, want = (torch.linalg.vector_norm(z, dim=-2, keepdim=True) for z in (q, y))
    return q / have.clamp(min=tiny) * want
