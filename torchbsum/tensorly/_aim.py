"""Turning and scaling a constrained start toward the data.

A sign constraint erases a component that points away from the data, and a penalty or a proximal
term holds a start of the wrong scale for many iterations.
"""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from .._tensor._factors import khatri_rao
from ..prox import L1Ball, Prox, Simplex
from ._given import Given
from ._prox import Normalized, NormalizedSparsity

BOUNDED = L1Ball | Simplex | Normalized | NormalizedSparsity


def aimed(
    given: Given,
    factors: list[Tensor],
    proxes: Mapping[int, Prox],
    fixed: Collection[int],
    chosen: bool,
) -> list[Tensor]:
    """A start that the user has `chosen` is left alone, unless it fits worse than zero does."""
    factors, x = list(factors), given.values
    norms = [f.norm(dim=0).clamp(min=torch.finfo(torch.float64).tiny) for f in factors]
    first, *rest = ((f / norm).mH.to(x.dtype) for f, norm in zip(factors, norms, strict=True))
    overlaps = (first @ x.flatten(1) * khatri_rao(rest)).sum(1).real * math.prod(norms)
    if chosen and _squared_norm(given, factors) <= 2 * overlaps.sum():
        return factors

    free = [mode for mode in range(len(factors)) if mode not in fixed]
    if unconstrained := [mode for mode in free if mode not in proxes]:
        factors[unconstrained[0]] = factors[unconstrained[0]] * torch.where(overlaps < 0, -1, 1)
    ratio = float(overlaps.abs().sum() / _squared_norm(given, factors))
    scalable = [mode for mode in free if not isinstance(proxes.get(mode), BOUNDED)]
    for mode in scalable if 0 < ratio < math.inf else ():
        factors[mode] = factors[mode] * ratio ** (1 / len(scalable))
    return factors


def _squared_norm(given: Given, factors: list[Tensor]) -> Tensor:
    """The model's, over the observed entries as if they were spread evenly."""
    whole = torch.stack([factor.mH @ factor for factor in factors]).prod(0).sum().real
    observed = given.observed
    return whole if observed is None else whole * observed.sum() / observed.numel()
