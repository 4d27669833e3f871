"""Extrapolating without landing on a boundary, which a multiplicative update could never leave."""

from typing import Any

import torch
from torch import Tensor

from .._batch import spread, total

ROUNDINGS = 64  # a move of fewer may be the projection's own error


def inside(x: Tensor, ahead: Tensor, prox: Any, batch_dims: int) -> Tensor:
    """`ahead`, projected, but with no entry on a boundary that it is not on at x.

    An entry of a non-negative value that would reach 0 stays at x. Going part of the way is no
    cure, since that move would be extrapolated in turn. If the projection still stops some entry,
    which shows in that going further changes nothing, the member's whole value stays at x.
    """
    if not x.is_complex():
        non_negative = total(x < 0, batch_dims) == 0
        ahead = torch.where(spread(non_negative, x) & (ahead <= 0), x, ahead)
    if prox is None:
        return ahead
    near = prox.prox(ahead, 0.0, batch_dims)
    far = prox.prox(2 * ahead - x, 0.0, batch_dims)
    moved = (near - x).abs() > ROUNDINGS * torch.finfo(x.dtype).eps * x.abs()
    stopped = total(moved & (near == far), batch_dims) > 0
    return torch.where(spread(stopped, x), x, near)
