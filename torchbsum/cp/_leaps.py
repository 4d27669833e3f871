"""Moves that are bolder than the bound's minimiser, for steps that extrapolation safeguards."""

import torch
from torch import Tensor

from ..core._batch import mix
from ._damping import curvature

OVERSHOOT = 0.3  # chosen together with the constants of extrapolation
# Keeps Gram-Schmidt clear of rounding in single precision, and defined beyond a mode's length.
REGULARISATION = 1e-4


def over_relaxed(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """From y past the minimiser x, the further the larger the member's weight of extrapolation.

    A quadratic bound is symmetric about its minimiser, so any move under twice as long descends.
    """
    return mix([x], weight * -OVERSHOOT, [y])[0]


def spread_apart(product: Tensor, y: Tensor) -> Tensor:
    """The columns of an MTTKRP (..., I, R) made orthogonal, and each as long as it is in y.

    A first sweep pulls all of a random start's columns toward the largest component. Those that
    land on the same one can take hundreds of sweeps to find the components that they have missed.
    This is a step of subspace iteration instead. A zero column stays zero.
    """
    tiny = torch.finfo(y.dtype).tiny / torch.finfo(y.dtype).eps
    matrix = (product / product.abs().amax(-2, keepdim=True).clamp(min=tiny)).flatten(0, -3)
    gram = matrix.mH @ matrix
    ridge = (REGULARISATION * curvature(gram) + tiny)[..., 0].diag_embed()
    cholesky, _ = torch.linalg.cholesky_ex(gram + ridge)
    q = torch.linalg.solve_triangular(cholesky, matrix.mH, upper=False).mH.reshape(y.shape)
    have, want = (torch.linalg.vector_norm(z, dim=-2, keepdim=True) for z in (q, y))
    return q / have.clamp(min=tiny) * want
