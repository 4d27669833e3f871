"""From a model that has been run to the fits of its starts, and the best of them."""

import math

import torch
from torch import Tensor

from .._boundary._warnings import warn
from .._tensor._range import double
from ..core._result import Result
from ..core._run._ledger import NON_FINITE
from ._fit import Fit
from ._model import Model
from ._normal_form import normal_form

# Components this many times larger than their sum cancel each other. For two components it
# means a congruence below −0.89, near the −0.85 that is customary in chemometrics.
DEGENERATE_RATIO = 3.0


@torch.no_grad()
def collect(model: Model, result: Result) -> tuple[Fit, Tensor]:
    """The fits of all starts (S, *batch, ...), and the objective that ranks them (S, *batch)."""
    raw = [p.detach() if model._batch else p.detach()[:, None] for p in model.factors]
    weights, factors = normal_form(raw, model._modes)
    dtype = model._dtype if _representable(model, weights, factors) else model._whole.dtype
    weights, factors = weights.to(dtype.to_real()), [f.to(dtype, copy=True) for f in factors]

    # In double precision, from the numbers that are returned: so it is true under TF32 as well.
    wide = [f.to(double(dtype)) for f in factors]
    wide[0] = wide[0] * weights.unsqueeze(-2)
    residual, squared_norm = model._whole.residual(wide), model._whole.squared_norm
    error = (residual / torch.where(squared_norm > 0, squared_norm, 1)).sqrt()
    objective = residual + sum(p.value(raw[k], 2) for k, p in model._modes.proxes.items())

    def unflatten(x: Tensor, axes: int = 2) -> Tensor:
        return x.reshape(len(x), *model._batch, *x.shape[axes:])

    starts = Fit(
        history=unflatten(result.history.to(weights.dtype), model.batch_dims),
        n_iter=unflatten(result.n_iter),
        _codes=unflatten(result._codes),
        weights=unflatten(weights),
        factors=[unflatten(factor) for factor in factors],
        error=unflatten(error.to(weights.dtype)),
    )
    return starts, unflatten(objective)


def best_of(starts: Fit, objective: Tensor) -> Fit:
    """The start with the lowest objective, for each tensor."""
    best = objective.nan_to_num(math.inf, math.inf).argmin(0, keepdim=True)

    def pick(x: Tensor) -> Tensor:
        index = best.view(best.shape + (1,) * (x.ndim - best.ndim))
        return x.gather(0, index.expand(1, *x.shape[1:]))[0]

    n_iter = pick(starts.n_iter)
    return Fit(
        history=pick(starts.history)[..., : int(n_iter.max())],
        n_iter=n_iter,
        _codes=pick(starts._codes),
        weights=pick(starts.weights),
        factors=[pick(factor) for factor in starts.factors],
        error=pick(starts.error),
        starts=starts,
    )


def cancellation(fit: Fit) -> Tensor:
    """The components' norms (root of the sum of squares) over the norm of their sum."""
    wide = [f.to(double(f.dtype)) for f in fit.factors]
    weights = fit.weights.double()
    gram = math.prod((f.mH @ f for f in wide), start=weights.unsqueeze(-1) * weights.unsqueeze(-2))
    parts, whole = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1), gram.real.sum((-2, -1))
    return (parts / whole.clamp(min=0)).nan_to_num(1.0).sqrt()


def warn_of_trouble(fit: Fit, free_modes: int) -> None:
    if (fit._codes == NON_FINITE).any():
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


def _representable(model: Model, weights: Tensor, factors: list[Tensor]) -> bool:
    """Whether a fit in extreme units can go back to the precision of the input."""
    if model._dtype == model._whole.dtype:
        return True
    info = torch.finfo(model._dtype)
    sizes = [float(t.abs().max()) for t in (weights, *factors)]
    return all(info.tiny / info.eps < size < info.max for size in sizes)
