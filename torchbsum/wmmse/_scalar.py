"""The network's formulas for single antennas at both ends, where every matrix is 1 × 1.

Only the powers of the interfering signals count there, so an iteration takes two real products
of a matrix and a vector in place of complex products of matrices.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._gradients import ratio, root
from ._matrices import squared
from ._network import Network


class Arrivals(NamedTuple):
    """What each user receives, (..., U)."""

    signal: Tensor
    disturbance: Tensor
    """The power of interference and noise."""
    total: Tensor


def _times(row: Tensor, matrix: Tensor) -> Tensor:
    return (row.unsqueeze(-2) @ matrix).squeeze(-2)


class ScalarLinks(Network):
    """A network with R = T = D = 1."""

    link: Tensor  # (..., U): the channel from each user's own cell
    gain: Tensor  # (..., U): its squared magnitude
    cross: Tensor  # (..., U, U): the gain from one user's signal to another user; 0 to itself
    peers: Tensor  # (..., U, U): 1 for users of one cell
    inverse_limit: Tensor  # (..., U): 1 / √power of each user's cell, and 0 without power

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        members = self.layout.members.to(self.power.dtype)
        link = self.direct()[..., 0, 0]
        others = 1 - torch.eye(self.users, dtype=members.dtype, device=members.device)
        buffers = {
            "link": link,
            "gain": squared(link),
            "cross": members.mT @ squared(self.channel[..., 0, 0]) * others,
            "peers": members.mT @ members,
            "inverse_limit": ratio(1, root(self.layout.of_cell(self.power))),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def arrivals(self, precoders: Tensor) -> Arrivals:
        amplitudes = precoders[..., 0, 0]
        powers = squared(amplitudes)
        disturbance = _times(powers, self.cross) + self.noise
        return Arrivals(self.link * amplitudes, disturbance, disturbance.addcmul(self.gain, powers))

    def covariance(self, arrivals: Arrivals) -> Tensor:
        return arrivals.total[..., None, None]

    def mmse_receivers(self, arrivals: Arrivals) -> Tensor:
        return (arrivals.signal * arrivals.total.reciprocal())[..., None, None]

    def mse(self, receivers: Tensor, arrivals: Arrivals) -> Tensor:
        filters = receivers[..., 0, 0]
        miss = squared(filters.conj() * arrivals.signal - 1)
        return miss.addcmul(squared(filters), arrivals.disturbance)[..., None, None]

    def mmse_precoders(self, receivers: Tensor, factor: Tensor, current: Tensor) -> Tensor:
        """A cell's multiplier only scales its precoders, so it need not be found."""
        filters = receivers[..., 0, 0]
        weights = self.weights / factor[..., 0, 0].square()
        prices = weights * squared(filters)
        own = prices * self.gain
        curvature = _times(prices, self.cross.mT) + own
        least = root(_times(weights * own, self.peers)) * self.inverse_limit
        scale = ratio(weights, curvature.maximum(least)) * (self.inverse_limit > 0)
        return (self.link.conj() * filters * scale)[..., None, None]
