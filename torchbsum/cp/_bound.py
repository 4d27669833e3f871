"""CP's surrogate: least squares in one factor, plus a proximal term."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._boundary._precision import without_autocast
from .._tensor._interface import Equations
from ..core._batch import Values, choose, shaped
from ..core._closure._block import Block
from ..core._surrogate import Surrogate
from ..prox import NonNegative, SquaredL2
from . import _solvers
from ._leaps import over_relaxed, spread_apart

if TYPE_CHECKING:
    from ._model import Model

# A sweep of HALS over the columns costs about as much as an MTTKRP with this many entries.
ENTRIES_PER_HALS_SWEEP = 2**20
HALS_SWEEPS = (2, 6)
# HALS takes calls in proportion to the rank, and ADMM does not. Under non-negativity HALS measured
# faster at ranks up to 8, and ADMM at rank 20, where the Gram matrices are also worse conditioned.
ADMM_RANK = 16


class FactorBound(Surrogate):
    """u(A, Y) = ‖X − ⟦…, A, …⟧‖² + Σᵣ λᵣ ‖aᵣ − yᵣ‖².

    The second term is never negative, and vanishes with its gradient at A = Y, so u is a tight
    bound for any λ ≥ 0. Every method's λ has a floor of the size of the Gram matrix's rounding
    error. That makes singular normal equations solvable, and unlike a ridge it moves no fixed
    point.
    """

    _problem: "Model"

    def __init__(self, model: "Model", mode: int) -> None:
        self._problem, self.mode = model, mode

    def __repr__(self) -> str:
        return f"FactorBound(mode={self.mode})"

    @without_autocast
    def _argmin(self, block: Block) -> Values:
        (y,) = block.y
        prox = block.point.proxes[block.indices[0]]
        if prox is None:
            x = _solvers.least_squares(*self._system(y))
        elif not getattr(prox, "_elementwise", False) or (
            isinstance(prox, NonNegative) and y.shape[-1] >= ADMM_RANK
        ):
            x = _solvers.splitting(self._system(y)[0], y.flatten(0, -3), prox).mT
        elif isinstance(prox, SquaredL2):
            x = _solvers.least_squares(*self._system(y, ridge=float(prox.weight)))
        else:
            affordable = math.prod(self._problem._data.shape) // ENTRIES_PER_HALS_SWEEP
            sweeps = min(HALS_SWEEPS[0] + affordable, HALS_SWEEPS[1])
            x = _solvers.coordinate_descent(*self._system(y), prox, sweeps)
        return (shaped(x.mT, *y.shape),)

    @without_autocast
    def _leap(self, block: Block, x: Values, weight: Tensor) -> Values:
        modes, adrift = self._problem._modes, self._problem._factors.adrift
        if self.mode in modes.proxes or len(modes.free) == 1:  # x cannot be bettered
            return x
        (y,) = block.y
        leap = (over_relaxed(x[0], y, weight),)
        if adrift is None or self.mode == modes.free[-1]:  # the last solve restores the fit
            return leap
        product = self._problem._equations(self.mode).rhs.mT.reshape(y.shape)
        return choose(adrift, [spread_apart(product, y)], leap)

    @without_autocast
    def _gain(self, block: Block, x: Values) -> Tensor:
        (y,) = block.y
        gain = _solvers.gain(self._system(y)[0], y.flatten(0, -3), x[0].flatten(0, -3))
        return gain.view(y.shape[:-2])

    @without_autocast
    def _loss_at(self, block: Block, x: Values) -> Tensor | None:
        model = self._problem
        if model._sharp is not None or model._data.depends_on_own_factor():
            return None
        return model._quadratic(self.mode, x[0]).clamp(min=0)

    @without_autocast
    def _value(self, block: Block, x: Values) -> Tensor:
        with torch.no_grad():
            system, loss = self._system(block.y[0])[0], self._problem.loss()
        gain = _solvers.gain(system, block.y[0].flatten(0, -3), x[0].flatten(0, -3))
        return loss - gain.view_as(loss)

    def _system(self, y: Tensor, ridge: float = 0.0) -> tuple[Equations, Tensor]:
        """The normal equations of u(·, y), and y in their layout."""
        model = self._problem

        def compute() -> tuple[Equations, Tensor]:
            gram, rhs, constant = equations = model._equations(self.mode)
            old = equations.lay_out(y)
            weights = model._damping.weights(gram)
            gram = gram.addcmul(weights + ridge if ridge else weights, model._damping.identity)
            return Equations(gram, rhs.addcmul(weights, old), constant), old

        return model._memo.get(("system", self.mode, ridge), model._factors.params, compute)
