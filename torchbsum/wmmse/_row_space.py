"""Solving in the row space of each cell's channel, where the number of antennas no longer counts.

No user hears what a cell sends outside that space, so every start and iterate lies inside it, and
an orthonormal basis of it preserves all rates and powers.
"""

import torch
from torch import Tensor

from ._matrices import singular_vectors
from ._model import Model
from ._network import Network

# Finding the basis costs about two iterations, which pays once it halves the antennas.
LEAST_REDUCTION = 2


def basis_of(rows: Tensor) -> Tensor:
    """(..., T, N): orthonormal columns that span the N rows, and zeros beyond their rank.

    Batched QR is slow on CUDA, hence Gram matrices. Scaling the rows keeps path losses out of the
    first, and the second pass restores the orthogonality that nearly parallel rows lose.
    """
    sizes = torch.view_as_real(rows.resolve_conj()).abs().amax((-2, -1))[..., None]
    return singular_vectors(singular_vectors((rows * torch.where(sizes == 0, 0, 1 / sizes)).mH))


class RowSpaceModel(Model):
    """A model whose precoders are coordinates in that basis, if there are antennas to spare."""

    _basis: Tensor | None = None

    def _reduce(self, network: Network) -> Network:
        if network.tx < LEAST_REDUCTION * network.users * network.rx:
            return network
        rows = network.channel.flatten(-3, -2)
        self._basis, self._layout = basis_of(rows), network.layout
        return network.with_channel((rows @ self._basis).unflatten(-2, (network.users, -1)))

    def _at_antennas(self) -> Tensor:
        if self._basis is None:
            return super()._at_antennas()
        x = self._whole.layout.by_cell(super()._at_antennas())
        return self._layout.by_user(self._basis @ x)
