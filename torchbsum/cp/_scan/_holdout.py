"""Hiding some entries from a fit, and judging it on them."""

import numpy as np
import torch
from torch import Tensor

from ..._tensor._dense import Dense
from ..._tensor._interface import Data
from ..._tensor._range import double
from .._fit import Fit


def training_mask(data: Data, share: float, rng: np.random.Generator, limit: int) -> Tensor:
    """The observed entries less a random `share` of them, on the host. No slice loses them all."""
    if not isinstance(data, Dense):
        raise TypeError(
            "holdout needs a dense x: in a sparse one every absent entry is an observed zero. "
            "Pass x.to_dense(), or leave holdout out"
        )
    shape = data.stored.shape[1:]
    kept = torch.empty(shape, dtype=torch.bool, device="cpu")
    hidden = 0
    for box in data.stored.scan(limit):
        observed = _observed(data, box)
        kept[box[1:]] = part = observed & torch.from_numpy(rng.random(observed.shape) >= share)
        hidden += int(observed.sum() - part.sum())
    for axis, mode in enumerate(data.modes):
        lost = ~kept.any([other for other in range(len(shape)) if other != axis])
        if (rows := data.observed_rows(mode)) is not None:
            lost &= rows[0].cpu()
        for row in lost.nonzero().flatten().tolist():
            cuts = [slice(row, row + 1) if k == axis else slice(None) for k in range(len(shape))]
            kept[tuple(cuts)] = observed = _observed(data, (slice(None), *cuts))
            hidden -= int(observed.sum())
    if not hidden:
        raise ValueError(
            f"holdout={share} hides no entry of x (shape {data.shape}) that its slices can spare; "
            "choose another share, or leave holdout out"
        )
    return kept.permute([data.axis(mode) - 1 for mode in range(len(shape))])


def holdout_error(fit: Fit, whole: Data, training: Data) -> float:
    """‖x − x̂‖ / ‖x‖ over the entries that `whole` has and `training` lacks."""
    factors = [factor.to(double(factor.dtype))[None, None] for factor in fit.factors]
    factors[0] = factors[0] * fit.weights
    residual = float(whole.residual(factors) - training.residual(factors))
    norm = float(whole.squared_norm - training.squared_norm)
    # Where only zeros were hidden, the absolute error: as `Fit.error` is for a tensor of zeros.
    only_zeros = norm <= 64 * torch.finfo(torch.float64).eps * float(whole.squared_norm)
    return (max(residual, 0.0) / (1.0 if only_zeros else norm)) ** 0.5


def _observed(data: Dense, box: tuple[slice, ...]) -> Tensor:
    if data.stored.has_holes:
        return data.stored.observed(box)[0].cpu()
    lengths = [len(range(n)[cut]) for n, cut in zip(data.stored.shape, box, strict=True)]
    return torch.ones(lengths[1:], dtype=torch.bool, device="cpu")
