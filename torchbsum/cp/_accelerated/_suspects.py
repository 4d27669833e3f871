"""Which living components may be holding a fit in a local minimum, and what each seems worth.

- A *spare* one costs little to lose. Where components differ much in size, a start may spend three
  on two large ones, and leave a small one in the residual.
- A *faint* one may have rows of the wrong sign, on too few observed entries to turn them.
- A *hidden* one lies more in the holes than its share, where no error checks it. Least squares
  would let it grow there without end, and the better fit often has the other sign.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._data._interface import Data
from ..._kernels._factors import Factors, host_grams
from ...core._batch import real_product
from .._problem import LeastSquares


@dataclass(frozen=True)
class Suspects:
    """Their costs are squared norms (M, R), and infinite for the components above suspicion."""

    spare: float = 5e-3
    """The others can stand in for all but this share of its squared norm. On the plateaus of
    the sugar data it was mostly 0.2 to 0.3%. At 1%, the extra trials slowed some fits by half."""
    faint: float = 200.0
    """The most that it explains for each parameter, in variances of the residuals.
    At half of that, some local minima of planted tensors with holes went unnoticed."""
    hidden: float = 0.8
    """The observed share of its squared norm, over that of the entries. In the local minima of
    fluorescence data, that was between 0.04 and 0.73."""

    def cost_if_spare(self, grams: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """What the others cannot stand in for. It takes no pass."""
        sizes = grams.diagonal(0, 2, 3).real.prod(0)
        alive = sizes > 0
        telling = alive.sum(1, keepdims=True) <= max(shape)  # more would span each other anyway
        share = own_shares(grams * (alive[:, :, None] & alive[:, None]))
        return np.where(telling & (share < self.spare), share * sizes, np.inf)

    def cost_with_holes(
        self, problem: LeastSquares, factors: Sequence[Tensor], grams: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        """What is observed, times its share. Under an `error` (M, 1) of 0, none counts as faint."""
        data, count = problem.data, problem.data.observed_count
        squares = [real_product(f, f).flatten(0, -3).mT.to(f.dtype) for f in factors]
        sums = data.weight_sums(Factors.of(factors, data.tensors), squares.__getitem__, 0)
        seen = (sums * squares[0]).real.sum(2).numpy(force=True)
        share = seen / grams.diagonal(0, 2, 3).real.prod(0)
        # A hole puts at most one parameter in doubt.
        parameters = (math.prod(data.shape) - count).clamp(max=sum(data.shape))
        scale, usual = (
            np.resize(x.numpy(force=True), error.shape)
            for x in (parameters * problem.null / count, count / math.prod(data.shape))
        )
        is_suspect = (seen < self.faint * scale * error**2) | (share < self.hidden * usual)
        return np.where(is_suspect, seen * share, np.inf)


def whitened_grams(data: Data, factors: Sequence[Tensor]) -> np.ndarray:
    return host_grams([data.whitened(factor, mode) for mode, factor in enumerate(factors)])


@np.errstate(all="ignore")
def own_shares(grams: np.ndarray) -> np.ndarray:
    """(..., R): the share of each component's squared norm that the others cannot stand in for.

    They can if their columns span its column in every mode, or if they span it as a whole but for
    one mode's column. The latter is how non-negativity splits a component in two.
    """
    order = len(grams)
    but_one = [math.prod(grams[n] for n in range(order) if n != k) for k in range(order)]
    shares = _outside(np.concatenate([grams, but_one]))
    return np.minimum(shares[:order].max(0), shares[order:].min(0))


def _outside(gram: np.ndarray) -> np.ndarray:
    """(..., R): the squared sine of the angle between each vector and the span of the others."""
    norms = np.sqrt(gram.diagonal(0, -2, -1).real)
    cosines = gram / norms[..., None] / norms[..., None, :]
    values, vectors = np.linalg.eigh(np.where(np.isfinite(cosines), cosines, 0))
    floor = norms.shape[-1] * np.finfo(float).eps
    return 1 / (np.abs(vectors) ** 2 / np.maximum(values, floor)[..., None, :]).sum(-1)
