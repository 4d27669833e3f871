"""Factors as users get them: unit columns, sorted by weight, with consistent signs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._modes import Modes


def normal_form(raw: Sequence[Tensor], modes: Modes) -> tuple[Tensor, list[Tensor]]:
    """Weights (..., R) in float64 and factors (..., I, R) of the same model.

    Nothing is done that would alter a fixed factor, break a constraint or change a penalty.
    """
    factors = list(raw)
    batch_dims = raw[0].ndim - 2
    wide = torch.promote_types(raw[0].dtype, torch.float64)
    norms = [torch.linalg.vector_norm(f, dim=-2, keepdim=True, dtype=wide) for f in factors]
    weights = torch.ones_like(norms[0])
    for mode in modes.scalable:
        norm = norms[mode]
        rows = factors[mode].shape[-2]
        divisor = norm.where(norm > 0, 1)  # 0 / 0 would put NaN into a gradient
        unit = torch.where(norm > 0, factors[mode] / divisor, rows**-0.5).to(raw[0].dtype)
        if mode in modes.proxes:  # the filler of a zero column may have the wrong sign
            unit = modes.proxes[mode].prox(unit, 0.0, batch_dims)
        factors[mode] = unit
        weights = weights * norm

    # Each column's largest entry becomes positive, and the last mode that can takes the signs.
    unconstrained = modes.unconstrained
    for mode in unconstrained[:-1]:
        sign = factors[mode].gather(-2, factors[mode].abs().argmax(-2, keepdim=True)).sgn()
        factors[mode] = factors[mode] * sign.conj()
        factors[unconstrained[-1]] = factors[unconstrained[-1]] * sign

    if len(modes.free) == len(factors):
        size = weights if modes.scalable else math.prod(norms, start=weights)
        order = size.argsort(dim=-1, descending=True, stable=True)
        for mode, prox in modes.proxes.items():  # a constraint may treat columns differently
            before = prox.value(factors[mode], batch_dims)
            after = prox.value(factors[mode].take_along_dim(order, -1), batch_dims)
            unsorted = torch.arange(order.shape[-1], device=order.device)
            order = torch.where(torch.isclose(after, before)[..., None, None], order, unsorted)
        weights = weights.gather(-1, order)
        factors = [factor.gather(-1, order.expand_as(factor)) for factor in factors]
    return weights.squeeze(-2), factors
