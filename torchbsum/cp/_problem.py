"""CP's loss, ‖x − x̂‖² over the observed entries, for a batch of starts and tensors."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._tensor._factors import Factors
from .._tensor._interface import Data, Equations
from .._tensor._memory import Budget
from ..core._batch import Index, real_product, shaped
from ..core._iterate import Evaluation, Iterate
from ..core._protocol import Problem
from ._methods import Damping, Preset
from ._modes import Modes
from ._solvers import curvature


class LeastSquares(Problem):
    """Slot k holds the factor of mode k, as (S, I, R) or for a batch of tensors (S, B, I, R).

    In a step the loss comes from the normal equations at no cost, accurate to about eps · ‖x‖².
    The figure that users follow is the relative error; for a tensor of zeros, the absolute one.
    """

    def __init__(
        self, data: Data, modes: Modes, preset: Preset, budget: Budget, starts: int
    ) -> None:
        self.data = data.prepared(budget.workload(starts, data.tensors))
        self.modes = modes
        self.preset = preset
        self.budget = budget
        self.starts = starts
        self.batch_dims = 2 if data.batch else 1
        self.real = data.dtype.to_real()
        self.damping = Damping(preset, budget.wave.rank, self.real, data.device)
        self.exact: tuple[Tensor, ...] | None = None
        """The starts that have a member whose loss is to be exact, and the mask of those."""
        squared_norm = data.squared_norm.to(self.real)
        self._unit = torch.where(squared_norm > 0, squared_norm, 1)
        self._least_rounding = self._unit * (torch.finfo(self.real).eps / 2)
        every = range(len(data.shape))
        own = self.data.depends_on_own_factor()
        self._inputs = [tuple(k for k in every if own or k != mode) for mode in every]
        """The factors that each mode's equations depend on."""

    def equations(self, at: Iterate, mode: int) -> Equations:
        """The normal equations of one factor."""
        return at.remember(
            ("equations", mode),
            self._inputs[mode],
            lambda: self.data.equations(self.factors(at), mode),
        )

    def factors(self, at: Iterate) -> Factors:
        return Factors(at, at.values[: len(self.data.shape)], self.data.tensors)

    def evaluate(self, at: Iterate) -> Evaluation:
        """From the equations of a mode that has them at hand."""
        free = self.modes.free
        mode = next((k for k in free if at.recall(("equations", k))), free[0])
        loss, sizes = self._expansion(self.equations(at, mode), at.values[mode])
        if self.exact is not None:
            starts, members = self.exact
            exact = self._residual([value.index_select(0, starts) for value in at.values])
            loss = torch.where(members, loss.index_copy(0, starts, exact), loss)
        return self._evaluation(loss.relu(), sizes)

    def evaluate_update(self, at: Iterate, mode: int, factor: Tensor) -> Evaluation | None:
        """With this value in place of a mode's factor, if the mode's equations suffice."""
        if self.exact is not None or self.data.depends_on_own_factor():
            return None
        loss, sizes = self._expansion(self.equations(at, mode), factor)
        return self._evaluation(loss.relu(), sizes)

    def loss(self, values: Sequence[Tensor]) -> Tensor:
        """The residual itself, with the gradient of its expansion."""
        with torch.no_grad():
            loss = self._residual(values)
        if torch.is_grad_enabled():
            mode = self.modes.free[0]
            expanded, _ = self._expansion(self.equations(Iterate(values), mode), values[mode])
            loss = loss + (expanded - expanded.detach())
        return loss

    def error(self, loss: Tensor) -> Tensor:
        return (loss / self._unit).sqrt()

    def select(self, members: Index) -> "LeastSquares":
        data = self.data
        if data.batch and len(members[1]) < data.tensors:
            data = data.select(torch.from_numpy(members[1]))
        return LeastSquares(data, self.modes, self.preset, self.budget, len(members[0]))

    def with_exact_loss(self, members: np.ndarray) -> Self:
        starts = np.flatnonzero(members.reshape(len(members), -1).any(1))
        problem = copy.copy(self)
        problem.exact = tuple(torch.from_numpy(x).to(self.data.device) for x in (starts, members))
        return problem

    def fingerprint(self) -> int:
        return self.data.checksum()

    def _expansion(self, equations: Equations, factor: Tensor) -> tuple[Tensor, Tensor]:
        """‖x‖² − 2 Re⟨x, x̂⟩ + ‖x̂‖², and the sum of the components' squared norms."""
        gram, rhs, constant = equations
        members = factor.shape[:-2]
        x = equations.lay_out(factor)
        terms = real_product(x, torch.baddbmm(rhs, gram, x, beta=-2))
        loss = _totals(terms, members.numel(), torch.float64) + constant
        sizes = _totals(real_product(x, x) * curvature(gram), members.numel(), self.real)
        return shaped(loss.to(self.real), *members), shaped(sizes, *members)

    def _evaluation(self, loss: Tensor, sizes: Tensor) -> Evaluation:
        """The expansion's terms are as large as ‖x‖² and the components' squared norms."""
        rounding = self._least_rounding.add(sizes, alpha=torch.finfo(self.real).eps / 2)
        return Evaluation(loss, self.error(loss), rounding)

    def _residual(self, values: Sequence[Tensor]) -> Tensor:
        residual = self.data.exact_residual(with_tensor_axis(values))
        return residual.to(self.real).view(values[0].shape[:-2])


def with_tensor_axis(factors: Sequence[Tensor]) -> list[Tensor]:
    """As (S, B, I, R), also where there is one tensor."""
    return [factor if factor.ndim == 4 else factor[:, None] for factor in factors]


def _totals(terms: Tensor, members: int, dtype: torch.dtype) -> Tensor:
    """Each member's sum of terms that are laid out like a right-hand side."""
    count, rank, rows = terms.shape
    return shaped(terms, members, count // members * rank, rows).sum((1, 2), dtype=dtype)
