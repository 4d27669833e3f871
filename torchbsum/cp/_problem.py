"""CP's loss, ‖x − x̂‖² over the observed entries, for a batch of starts and tensors."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._tensor._factors import Factors, with_tensor_axis
from .._tensor._interface import Data, Equations
from .._tensor._memory import Budget
from ..core._batch import Index, real_product
from ..core._iterate import Evaluation, Iterate
from ..core._protocol import Bound, Problem
from ._methods import Damping, Preset
from ._modes import Modes
from ._solvers import curvature


class Exact(NamedTuple):
    """The members whose loss is the residual itself."""

    starts: Tensor
    """The positions of the starts that have any."""
    members: Tensor
    everyone: bool


class LeastSquares(Problem):
    """Slot k holds the factor of mode k, as (S, I, R) or for a batch of tensors (S, B, I, R).

    In a step the loss comes from the normal equations at no cost, accurate to about eps · ‖x‖².
    The figure that users follow is the relative error; for a tensor of zeros, the absolute one.
    The other losses are subclasses.

    Attributes:
        null: (B,) in float64: the loss that the error is relative to.
    """

    name = "squared"
    bounds: tuple[Callable[..., Bound], Callable[..., Bound]] | None = None
    """That of the paper's methods and that of the default, if they are not the usual ones."""
    is_quadratic = True
    """Whether its bound is, so that it has `equations`."""
    is_likelihood = False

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
        self.exact: Exact | None = None
        self.measure_against(data.squared_norm)
        self._half_eps = torch.finfo(self.real).eps / 2
        self._least_rounding = self._unit * self._half_eps
        every = range(len(data.shape))
        own = self.data.depends_on_own_factor()
        self.by_row = data.observed_share is not None and not own
        """Whether each row of a factor has its own normal equations."""
        # One free factor is plain least squares, and a whole matrix's factors can be mixed at will.
        may_run_away = len(modes.free) > 1 and (len(data.shape) > 2 or self.by_row)
        self.ridge = preset.ridge if may_run_away else 0.0
        self._keys = [f"equations {mode}" for mode in every]
        self._inputs = [tuple(k for k in every if own or k != mode) for mode in every]
        """The factors that each mode's equations depend on."""

    @property
    def is_guarded(self) -> bool:
        """Whether a ridge may act."""
        return self.ridge > 0

    def measure_against(self, null: Tensor) -> None:
        self.null = null
        self._unit = torch.where(null > 0, null, 1).to(self.real)

    def equations(self, at: Iterate, mode: int) -> Equations:
        """The normal equations of one factor."""
        return at.remember(self._keys[mode], self._inputs[mode], self._equations, at, mode)

    def whole_gram(self, at: Iterate, mode: int) -> Tensor:
        """(M, R, R): the Gram matrix that a mode's equations would have with no entry missing."""
        others = (k for k in range(len(self.data.shape)) if k != mode)
        matrices = (at.values[k].flatten(0, -3) for k in others)
        return functools.reduce(torch.mul, [matrix.mH @ matrix for matrix in matrices])

    def typical_gram(self, at: Iterate, mode: int) -> Tensor:
        """The same for a row of which an even share is observed."""
        assert self.data.observed_share is not None
        gram = self.whole_gram(at, mode)
        share = self.data.observed_share.to(self.real)
        return gram * share.repeat(len(gram) // len(share)).view(-1, 1, 1)

    def start_norm(self) -> Tensor:
        """(B,): the squared norm to give a drawn start."""
        return self.data.unweighted_norm

    def largest_model(self) -> Tensor:
        """(B,): a good model's squared norm on the observed entries is at most this."""
        return self.data.unweighted_norm

    def sampling(self, members: int) -> list[Tensor]:
        """(M, 1, 1) each: `null`, `largest_model`, a component's scarcity, and `clumping`.

        The scarcity is its parameters per observed entry, times the share that is missing.
        """
        share = self.data.observed_share
        assert share is not None and self.data.clumping is not None
        shape = self.data.shape
        per_component = sum(shape) / math.prod(shape) * (1 - share) / share
        return [
            x.to(self.real).repeat(members // len(x)).view(-1, 1, 1)
            for x in (self._unit, self.largest_model(), per_component, self.data.clumping)
        ]

    def evaluate(self, at: Iterate) -> Evaluation:
        """From the equations of a mode that has them at hand, or else of the first."""
        if self.exact is not None and self.exact.everyone:
            loss = self._residual(at.values)
            return Evaluation(loss, self.error(loss), torch.zeros_like(loss))
        at_hand = [mode for mode in self.modes.free if self._keys[mode] in at.work]
        mode = at_hand[-1] if at_hand else self.modes.free[0]
        loss, sizes = self._expansion(self.equations(at, mode), at.values[mode])
        if self.exact is not None:
            starts, members, _ = self.exact
            exact = self._residual([value.index_select(0, starts) for value in at.values])
            loss = torch.where(members, loss.index_copy(0, starts, exact), loss)
        return self._evaluation(loss, sizes)

    def evaluate_update(self, at: Iterate, mode: int, factor: Tensor) -> Evaluation | None:
        """With this value in place of a mode's factor, if the mode's equations suffice."""
        if self.exact is not None or self.data.depends_on_own_factor():
            return None
        loss, sizes = self._expansion(self.equations(at, mode), factor)
        return self._evaluation(loss, sizes)

    def loss(self, values: Sequence[Tensor]) -> Tensor:
        """The residual itself, with the gradient of its expansion."""
        with torch.no_grad():
            loss = self._residual(values)
        if torch.is_grad_enabled():
            mode = self.modes.free[0]
            expanded, _ = self._expansion(self.equations(Iterate(values), mode), values[mode])
            loss = loss + (expanded - expanded.detach())
        return loss

    def total(self, factors: Sequence[Tensor]) -> Tensor:
        """(S, B): the loss as users are told it, of factors (S, B, I, R) in double precision."""
        return self.data.residual(factors)

    def objective(self, loss: Tensor) -> Tensor:
        """(S, B): the loss in its usual form, which may differ by a constant."""
        return loss

    def error(self, loss: Tensor) -> Tensor:
        return (loss / self._unit).sqrt()

    def select(self, members: Index) -> "LeastSquares":
        data = self.data
        if data.batch and len(members[1]) < data.tensors:
            data = data.select(torch.from_numpy(members[1]))
        return self.remade(data, self.preset, self.budget, len(members[0]))

    def changed(self, data: Data | None = None, preset: Preset | None = None) -> "LeastSquares":
        """The same starts on the data in another precision or place, or by another method."""
        return self.remade(data or self.data, preset or self.preset, self.budget, self.starts)

    def remade(self, data: Data, preset: Preset, budget: Budget, starts: int) -> "LeastSquares":
        """The same loss and modes."""
        return LeastSquares(data, self.modes, preset, budget, starts)

    def with_exact_loss(self, members: np.ndarray) -> Self:
        starts = np.flatnonzero(members.reshape(len(members), -1).any(1) | self.data.by_start)
        problem = copy.copy(self)
        positions, mask = (torch.from_numpy(x).to(self.data.device) for x in (starts, members))
        problem.exact = Exact(positions, mask, bool(members.all()))
        return problem

    def fingerprint(self) -> int:
        return self.data.fingerprint()

    def _equations(self, at: Iterate, mode: int) -> Equations:
        data = self.data
        return data.equations(Factors(at, at.values[: len(data.shape)], data.tensors), mode)

    def _expansion(self, equations: Equations, factor: Tensor) -> tuple[Tensor, Tensor]:
        """‖x‖² − 2 Re⟨x, x̂⟩ + ‖x̂‖², and the sum of the components' squared norms."""
        gram, rhs, constant, _ = equations
        x = equations.lay_out(factor)
        members = factor.shape[:-2]
        terms = real_product(x, torch.baddbmm(rhs, gram, x, beta=-2))
        sizes = real_product(x, x) * curvature(gram)
        if terms.shape[:-2] != members:  # a batch of tensors, or a system for each row
            terms = terms.reshape(*members, -1, x.shape[-1])
            sizes = sizes.reshape(terms.shape)
            constant = constant.view(-1, *members[1:])
        loss = terms.sum((-2, -1), dtype=torch.float64) + constant
        return loss if self.real == torch.float64 else loss.float(), sizes.sum((-2, -1))

    def _evaluation(self, loss: Tensor, sizes: Tensor) -> Evaluation:
        """The expansion's terms are as large as ‖x‖² and the components' squared norms."""
        loss = loss.relu()
        rounding = self._least_rounding.add(sizes, alpha=self._half_eps)
        return Evaluation(loss, self.error(loss), rounding)

    def _residual(self, values: Sequence[Tensor]) -> Tensor:
        residual = self.data.exact_residual(with_tensor_axis(values))
        return residual.to(self.real).view(values[0].shape[:-2])
