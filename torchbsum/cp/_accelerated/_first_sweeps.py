"""The default method's start. Whatever the problem, it is a fit to a complete tensor.

Holes are filled, weights divided out, and constraints and penalties put off. So an option that
changes little in the problem changes little in where its starts begin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._boundary._linalg import by_columns
from ..._data._filled import Filled
from ..._data._interface import Data
from ..._front._modes import BEFORE_SHAPES, Modes
from ..._front._problem import by_waves
from ..._kernels._solvers import curvature
from ...core._batch import Values, choose
from ...core._protocol import Update
from ...core._run._loop import Observer
from .._bound import FactorBound
from .._problem import LeastSquares
from .._run import Stage
from .._scaling import balanced, turned_to_shapes, with_average_rows
from .._starts import within_constraints


@dataclass(frozen=True)
class FirstSweeps:
    sweeps: int = 3
    """Of 500 starts on a high baseline, 48 ended in a poor minimum after one orthogonal sweep, 20
    after two, and none after three. Each resolves columns that are √ridge times smaller in each
    of as many passes, which finds a signal on any baseline that single precision can hold."""
    ridge: float = 1e-4
    """Keeps Gram-Schmidt clear of float32's rounding, and defined beyond a mode's length."""
    most_unexplained: float = 0.2
    """Data of which the orthogonal sweeps leave more have several good minima, and those sweeps
    lead to one that is seldom the best. Twice as many shrinking ones forget the random start well
    enough. The orthogonal ones stand if they beat those by the `margin`."""
    margin: float = 0.02
    nearly_exact: float = 1e-4
    """A fit that leaves less has faint components, which a constraint would hold back before they
    have taken shape. It goes on without. For real data that fit less well, that does harm, unless
    a mode is unconstrained: a mixture of components then survives, with a negative column there."""

    def prepared(
        self,
        problem: LeastSquares,
        factors: Sequence[Tensor],
        starts: range,
        seed: int,
        lockstep: Sequence[Observer],
        sketched: Data | None = None,
    ) -> list[Tensor]:
        """The factors, with these starts prepared. `sketched` data stand in for large ones."""
        data, modes = problem.data, problem.modes
        if modes.shaped:
            loose = problem.with_modes(modes.without_shapes())
            factors = self.prepared(loose, factors, starts, seed, lockstep, sketched)
            return by_waves(partial(self._shaped, lockstep), problem, factors, factors, starts)
        if not problem.is_quadratic:
            return list(factors)
        plain = problem.with_modes(Modes(modes.free))
        if sketched is None and data.observed_share is not None:
            sketched = Filled(problem.targets(), modes.free, factors[0].shape[-1], seed)
        if sketched is not None:
            plain = LeastSquares(sketched, plain.modes, plain.preset, plain.budget, plain.starts)

        def placed(part: LeastSquares, both: Sequence[Tensor]) -> Sequence[Tensor]:
            fitted, drawn = list(both[: len(factors)]), both[len(factors) :]
            for mode in modes.free:  # no sweep would correct the row of an empty slice
                if (observed := part.data.observed_rows(mode)) is not None:
                    fitted[mode] = fitted[mode] * observed.view(*fitted[mode].shape[1:-1], 1)
            return within_constraints(balanced(fitted, modes.free), drawn, modes)

        values = [data.whitened(factor, mode) for mode, factor in enumerate(factors)]
        first = partial(self._first_sweeps, lockstep, modes)
        values = by_waves(first, plain, values, values, starts)
        values = [
            data.whitened(values[k], k, -1) if k in modes.free else f for k, f in enumerate(factors)
        ]
        return by_waves(placed, problem, [*values, *factors], factors, starts)

    def _first_sweeps(
        self,
        lockstep: Sequence[Observer],
        modes: Modes,
        problem: LeastSquares,
        drawn: Sequence[Tensor],
    ) -> Sequence[Tensor]:
        first = Stage.of(self.sweeps, partial(_OrthogonalBound, self))(problem, drawn, lockstep)
        factors, unexplained = first.values, problem.error(first.objective).square()
        if (poor := unexplained > self.most_unexplained).any():
            # Orthogonal columns fit badly even where they point the right way, until a plain sweep.
            first = Stage.of(1, FactorBound)(problem, factors, lockstep)
            shrinking = Stage.of(2 * self.sweeps, partial(_ShrinkingBound, self))
            second = shrinking(problem, drawn, lockstep)
            stands = problem.error(first.objective).square() < self.most_unexplained
            stands = stands | (first.objective < (1 - self.margin) * second.objective)
            factors = choose(poor, choose(stands, first.values, second.values), factors)
        goes_on = (unexplained < self.nearly_exact) | bool(modes.unconstrained)
        if modes.proxes and goes_on.any():
            further = Stage.of(5 * self.sweeps)(problem, factors, lockstep)
            factors = choose(goes_on, further.values, factors)
        return factors

    def _shaped(
        self, lockstep: Sequence[Observer], problem: LeastSquares, factors: Sequence[Tensor]
    ) -> list[Tensor]:
        loose = problem.with_modes(problem.modes.without_shapes())
        end = Stage(BEFORE_SHAPES)(loose, factors, lockstep)
        return turned_to_shapes(with_average_rows(loose, end.values), problem.modes)


class _ShrinkingBound(FactorBound):
    """Under a ridge as large as each column's own curvature, which erases none, but for the end.

    It owes nothing to the old factor.
    """

    def __init__(self, start: FirstSweeps, update: Update) -> None:
        super().__init__(update)
        self.start = start
        self.weights = self.damping.least[0].expand_as(self.curvature)
        ridges = self.ridges(start)
        ridge = ridges[min(update.sweep.start.step, len(ridges) - 1)]
        self.diagonal = self.weights + ridge * self.curvature

    @staticmethod
    def ridges(start: FirstSweeps) -> list[float]:
        """For each step. The last is for all later ones too."""
        return [1.0] * (2 * start.sweeps - 1) + [10 * start.ridge]

    @staticmethod
    def fused_settings(problem: LeastSquares, start: FirstSweeps) -> dict[str, Any]:
        return {"shrinking": _ShrinkingBound.ridges(start)}


class _OrthogonalBound(_ShrinkingBound):
    """A step of subspace iteration. The last mode of each sweep restores the fit.

    A plain sweep pulls all of a random start's columns toward the largest component. Those that
    land on the same one can take hundreds of sweeps to find the components that they have missed.
    """

    @staticmethod
    def ridges(start: FirstSweeps) -> list[float]:
        return [10 * start.ridge]

    @staticmethod
    def fused_settings(problem: LeastSquares, start: FirstSweeps) -> dict[str, Any]:
        ridges = _OrthogonalBound.ridges(start)
        return {
            "shrinking": ridges,
            "orthogonal_passes": start.sweeps,
            "orthogonal_ridge": start.ridge,
        }

    def propose(self) -> Values:
        if self.mode == self.problem.modes.free[-1]:
            return super().propose()
        return (_orthogonalized(self.start, self.equations.rhs.mT.reshape(self.y.shape), self.y),)


def _orthogonalized(start: FirstSweeps, mttkrp: Tensor, y: Tensor) -> Tensor:
    """The columns (..., I, R) made orthogonal, each as long as in y. A zero column stays zero."""
    tiny = torch.finfo(y.dtype).tiny / torch.finfo(y.dtype).eps
    q = (mttkrp / mttkrp.abs().amax(-2, keepdim=True).clamp(min=tiny)).flatten(0, -3).mH
    for _ in range(start.sweeps):
        gram = q @ q.mH
        ridge = (start.ridge * curvature(gram) + tiny)[..., 0].diag_embed()
        cholesky, _ = torch.linalg.cholesky_ex(gram + ridge)
        q = by_columns(partial(torch.linalg.solve_triangular, cholesky, upper=False), q)
    q = q.mH.reshape(y.shape)
    have, want = (torch.linalg.vector_norm(z, dim=-2, keepdim=True) for z in (q, y))
    return q / have.clamp(min=tiny) * want
