"""Which components the others could stand in for, from the factors alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensor._factors import wide_grams

# What is a spare component's own, in squared norms, is below both of these.
SHARE_OF_ITSELF = 3e-3
SHARE_OF_THE_LOSS = 0.1
MOST_AT_ONCE = 4  # each takes sweeps of its own to fit again


def spare_components(factors: Sequence[Tensor], error: Tensor) -> Tensor:
    """(..., R): those that members of this relative error (...) can do without, all at once."""
    grams = torch.stack(wide_grams(factors))
    overlaps = grams.prod(0).real
    sizes = overlaps.diagonal(dim1=-2, dim2=-1)
    loss = (error.square() * overlaps.sum((-2, -1))).unsqueeze(-1)
    alive = sizes > 0
    # Columns that outnumber their rows always span each other.
    telling = alive.sum(-1, keepdim=True) <= max(factor.shape[-2] for factor in factors)
    kept = alive
    for _ in range(MOST_AT_ONCE):
        share = _own_shares(grams * (kept.unsqueeze(-1) & kept.unsqueeze(-2)))
        own = share * sizes
        spare = telling & kept & (share < SHARE_OF_ITSELF) & (own < SHARE_OF_THE_LOSS * loss)
        if not spare.any():
            break
        least = own.where(spare, torch.inf).argmin(-1, keepdim=True)
        kept = kept & ~(spare & (torch.arange(spare.shape[-1], device=spare.device) == least))
    return alive & ~kept


def own_shares(factors: Sequence[Tensor]) -> Tensor:
    """(..., R): the share of each component's squared norm that the others cannot stand in for.

    They can if their columns span its column in every mode, or if they span it as a whole but for
    one mode's column. The latter is how non-negativity splits a component in two.
    """
    return _own_shares(torch.stack(wide_grams(factors)))


def _own_shares(grams: Tensor) -> Tensor:
    but_one = [torch.cat([grams[:k], grams[k + 1 :]]).prod(0) for k in range(len(grams))]
    by_mode, as_a_whole = _outside(torch.stack([*grams, *but_one])).chunk(2)
    return torch.minimum(by_mode.amax(0), as_a_whole.amin(0))


def _outside(gram: Tensor) -> Tensor:
    """(..., R): the squared sine of the angle between each vector and the span of the others."""
    norms = gram.diagonal(dim1=-2, dim2=-1).real.sqrt()
    cosines = (gram / norms.unsqueeze(-1) / norms.unsqueeze(-2)).nan_to_num(0, 0, 0)
    floor = torch.full_like(norms, norms.shape[-1] * torch.finfo(norms.dtype).eps).diag_embed()
    inverse, _ = torch.linalg.inv_ex(cosines + floor)
    return inverse.diagonal(dim1=-2, dim2=-1).abs().reciprocal()
