"""What can be wrong with a fit that has run its course, and the warnings that say so."""

import math

import numpy as np
import torch
from torch import Tensor

from .._boundary._warnings import warn
from .._tensor._factors import wide_grams
from .._tensor._interface import UNOBSERVED_RATIO, Data
from .._tensor._range import double
from ._fit import Fit
from ._problem import LeastSquares
from ._revival import dead_components

# Components this many times larger than their sum cancel each other. For two components it
# means a congruence below −0.89.
DEGENERATE_RATIO = 3.0
DEGENERATE_CONGRUENCE = -0.85  # of a single pair; customary in chemometrics
# On a high baseline, fits in single precision have stalled 10% or more above those in double
# precision only at relative errors below this.
STALLING_ERROR = 100 * torch.finfo(torch.float32).eps
# Such an error matters if it exceeds this share of the signal, and the input can hold that signal.
TOLERABLE_SHARE = 0.01
FAINTEST_SIGNAL = 4 * torch.finfo(torch.float32).eps


def overlaps(fit: Fit) -> Tensor:
    """(..., R, R): the real inner products of the components, in double precision."""
    weights = fit.weights.double()
    outer = weights.unsqueeze(-1) * weights.unsqueeze(-2)
    return math.prod(wide_grams(fit.factors), start=outer).real


def cancellation(fit: Fit) -> Tensor:
    """The components' norms (root of the sum of squares) over the norm of their sum."""
    products = overlaps(fit)
    parts = products.diagonal(dim1=-2, dim2=-1).sum(-1)
    return (parts / products.sum((-2, -1)).clamp(min=0)).nan_to_num(1.0).sqrt()


def degeneracy(fit: Fit) -> str | None:
    """How its components cancel, if they do. Those of a matrix can be mixed at will."""
    if len(fit.factors) == 2:
        return None
    if (ratio := float(cancellation(fit).max())) > DEGENERATE_RATIO:
        return f"its components are {ratio:.3g} times larger than their sum"
    products = overlaps(fit)
    norms = products.diagonal(dim1=-2, dim2=-1).sqrt()
    congruences = (products / norms.unsqueeze(-1) / norms.unsqueeze(-2)).nan_to_num(0, 0, 0)
    if (least := float(congruences.min())) < DEGENERATE_CONGRUENCE:
        first, second = sorted((congruences == least).nonzero()[0, -2:].tolist())
        return f"its components {first} and {second} have a congruence of {least:.2f}"
    return None


def dead_count(fit: Fit) -> int:
    """The most components that are zero, among tensors that are not zero themselves."""
    dead = dead_components(fit.factors) | (fit.weights == 0)
    return int((dead.sum(-1) * (fit.error > 0)).max())


def unobserved_ratio(data: Data, fit: Fit) -> float:
    """The model's root mean square on the missing entries, over the data's on the observed ones."""
    if data.observed_share is None or fit.loss == "bernoulli":
        return 0.0
    factors = [
        f.to(double(data.dtype)).reshape(1, data.tensors, *f.shape[-2:]) for f in fit.factors
    ]
    first = factors[0] * fit.weights.view(1, data.tensors, 1, -1)
    observed = data.observed_norm([first, *factors[1:]])[0]
    return data.unobserved_ratio(overlaps(fit).sum((-2, -1)).flatten() - observed)


def signal_share(fit: Fit) -> Tensor:
    """The part of the model's norm that lies outside the dominant direction of some mode."""
    grams = wide_grams(fit.factors)
    outer = fit.weights.double().unsqueeze(-1) * fit.weights.double().unsqueeze(-2)
    shares = []
    for mode, gram in enumerate(grams):
        others = math.prod(grams[:mode] + grams[mode + 1 :], start=outer)
        squares = torch.linalg.eigvals((gram @ others.conj()).cpu()).real  # of singular values
        shares.append(1 - squares.amax(-1) / squares.sum(-1))
    return torch.stack(shares).amax(0).nan_to_num(0).clamp(min=0).sqrt()


def stalled_on_a_baseline(data: Data, fit: Fit) -> bool:
    """Whether rounding has kept a weak signal from being fitted beside a dominant component."""
    error = fit.error.cpu()
    suspect = (error < STALLING_ERROR) & fit.converged.cpu()
    if data.dtype.to_real() != torch.float32 or fit.loss != "squared" or not suspect.any():
        return False
    signal = signal_share(fit)
    return bool((suspect & (error > TOLERABLE_SHARE * signal) & (signal > FAINTEST_SIGNAL)).any())


def warn_of_trouble(problem: LeastSquares, fit: Fit) -> None:
    if np.any(fit.status == "non_finite"):
        warn(
            "the best start overflowed and stopped at its last finite point (status 'non_finite'); "
            "give an init of about the data's scale, or use float64"
        )
        return
    if len(problem.modes.free) == 1:  # plain least squares, on components that the user chose
        return
    if how := degeneracy(fit):
        warn(
            f"{_name(fit)} is degenerate: {how}, so they cancel and mean little alone. "
            "Try a lower rank, constraints=prox.NonNegative(), or a small prox.SquaredL2."
        )
    warn_of_gaps(problem.data, fit)


def warn_of_gaps(data: Data, fit: Fit) -> None:
    """Of components that explain nothing, entries that nothing determines, and lost digits."""
    if not fit.n_iter.any() or np.any(fit.status == "interrupted"):  # it has had no chance
        return
    name = _name(fit)
    if count := dead_count(fit):
        warn(
            f"{name} ends with {count} of its components at zero. "
            "Try a lower rank, a smaller penalty, another init or more starts."
        )
    if (ratio := unobserved_ratio(data, fit)) > UNOBSERVED_RATIO:
        warn(
            f"{name} is {ratio:.3g} times larger on the missing entries than the data are on the "
            "observed ones, which do not determine it there. Try more starts, a lower rank, "
            "constraints=prox.NonNegative(), or a small prox.SquaredL2."
        )
    if stalled_on_a_baseline(data, fit):
        warn(
            f"{name} stopped at the limit of single precision, and may have missed part of a "
            "signal that is faint beside its baseline. Convert the data to float64."
        )


def _name(fit: Fit) -> str:
    return f"the rank-{fit.weights.shape[-1]} fit"
