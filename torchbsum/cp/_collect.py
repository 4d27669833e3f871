"""From the end of a run to the fits of its starts, and the best of them."""

import math

import numpy as np
import torch
from torch import Tensor

from .._boundary._warnings import warn
from .._tensor._interface import Data
from .._tensor._range import double
from ..core._run._best import fields_of_best
from ..core._run._loop import Finished
from ._fit import Fit
from ._normal_form import normal_form
from ._problem import LeastSquares, with_tensor_axis

# Components this many times larger than their sum cancel each other. For two components it
# means a congruence below −0.89, near the −0.85 that is customary in chemometrics.
DEGENERATE_RATIO = 3.0


def collect(problem: LeastSquares, end: Finished) -> tuple[Fit, Tensor]:
    """The fits of all starts (S, *batch, ...), and the objective that ranks them (S, *batch)."""
    data = problem.data
    raw = [factor.contiguous() for factor in with_tensor_axis(end.values)]
    weights, factors = normal_form(raw, problem.modes)
    dtype = data.given_dtype if _representable(data, weights, factors) else data.dtype
    weights = weights.to(dtype.to_real())
    factors = [factor.to(dtype, copy=True) for factor in factors]

    # In double precision, from the numbers that are returned: so it is true under TF32 as well.
    wide = [factor.to(double(dtype)) for factor in factors]
    wide[0] = wide[0] * weights.unsqueeze(-2)
    residual = data.residual(wide)
    error = (residual / torch.where(data.squared_norm > 0, data.squared_norm, 1)).sqrt()
    objective = residual + sum(p.value(raw[k], 2) for k, p in problem.modes.proxes.items())

    def unflatten(x: Tensor, axes: int = 2) -> Tensor:
        return x.reshape(len(x), *data.batch, *x.shape[axes:])

    end = end._replace(history=end.history.to(weights.dtype))
    starts = Fit(
        **end.outcome(lambda x: unflatten(x, problem.batch_dims)),
        weights=unflatten(weights),
        factors=[unflatten(factor) for factor in factors],
        error=unflatten(error.to(weights.dtype)),
    )
    return starts, unflatten(objective)


def best_of(starts: Fit, objective: Tensor) -> Fit:
    """The start with the lowest objective, for each tensor."""
    best = fields_of_best(starts, objective)
    best["history"] = best["history"][..., : int(best["n_iter"].max())]
    return Fit(**best, starts=starts)


def cancellation(fit: Fit) -> Tensor:
    """The components' norms (root of the sum of squares) over the norm of their sum."""
    wide = [f.to(double(f.dtype)) for f in fit.factors]
    weights = fit.weights.double()
    gram = math.prod((f.mH @ f for f in wide), start=weights.unsqueeze(-1) * weights.unsqueeze(-2))
    parts = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    whole = gram.real.sum((-2, -1))
    return (parts / whole.clamp(min=0)).nan_to_num(1.0).sqrt()


def warn_of_trouble(fit: Fit, free_modes: int) -> None:
    if np.any(fit.status == "non_finite"):
        warn(
            "the best start overflowed and stopped at its last finite point (status 'non_finite'); "
            "give an init of about the data's scale, or use float64"
        )
    # A matrix's factors can be mixed at will, and one free mode is plain least squares.
    elif len(fit.factors) > 2 and free_modes > 1:
        ratio = float(cancellation(fit).max())
        if ratio > DEGENERATE_RATIO:
            warn(
                f"the rank-{fit.weights.shape[-1]} fit is degenerate: its components are "
                f"{ratio:.3g} times larger than their sum, so they cancel and mean little alone. "
                "Try a lower rank, constraints=prox.NonNegative(), or a small prox.SquaredL2."
            )


def _representable(data: Data, weights: Tensor, factors: list[Tensor]) -> bool:
    """Whether a fit in extreme units can go back to the precision of the input."""
    if data.given_dtype == data.dtype:
        return True
    info = torch.finfo(data.given_dtype)
    sizes = [float(t.abs().max()) for t in (weights, *factors)]
    return all(info.tiny / info.eps < size < info.max for size in sizes)
