"""‖x − x̂‖² by the cheapest formula that leaves enough digits, where no entry is missing."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ._interface import Data
from ._range import double


class Complete(Data):
    """The expansion ‖x‖² − 2 Re⟨x, x̂⟩ + ‖x̂‖² takes one pass for all starts, but it cancels.

    In double precision it resolves any fit in single precision. A close fit in double precision
    needs the exact residual, which costs far more.
    """

    trusted_share: float
    """The expansion is off by eps times its terms, and serves for residuals above this share."""

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        residual, terms = self._expansion(factors)
        blurred = (residual < self.trusted_share * terms).any(1).nonzero()[:, 0]
        if len(blurred):
            residual[blurred] = self._exact([factor[blurred] for factor in factors])
        return residual

    def sharp_residual(self, factors: Sequence[Tensor]) -> Tensor:
        if factors[0].dtype == double(self.dtype):
            return self._exact(factors)
        return self._expansion(factors)[0]

    @abstractmethod
    def _overlap(self, factors: Sequence[Tensor]) -> Tensor:
        """(S, B): Re⟨x, x̂⟩ for factors in double precision."""

    @abstractmethod
    def _exact(self, factors: Sequence[Tensor]) -> Tensor:
        """(S, B): the residual without cancellation."""

    def _expansion(self, factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """(S, B): the residual, and the size of its terms."""
        wide = [factor.to(double(self.dtype)) for factor in factors]
        gram = reduce(torch.mul, [factor.mH @ factor for factor in wide])
        residual = self.squared_norm - 2 * self._overlap(wide) + gram.real.sum((2, 3))
        return residual.clamp(min=0), self.squared_norm + gram.abs().sum((2, 3))
