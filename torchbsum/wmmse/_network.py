"""The interfering broadcast channel, and what its users receive.

Shapes are written with U users, C cells, R receive and T transmit antennas, D streams for the
user who has most, and K users in the fullest cell. Precoders are (..., U, T, D) and receivers
(..., U, R, D); the columns beyond a user's own streams are zero.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._layout import Layout
from ._matrices import cholesky, energy, log2det, product, solve

# The precoder update has a condition number near the signal-to-noise ratio times the spread of
# the path losses, which is beyond single precision in ordinary networks.
COMPLEX = torch.complex128
REAL = torch.float64
# A covariance's diagonal is raised by this factor, a few eps, so that it stays invertible where
# the noise is lost in rounding. The error of a receiver changes only to second order.
LOADING = 1 + 1e-15


class Network(torch.nn.Module):
    """The data of a batch of problems. It is a module only so that it moves with a model."""

    channel: Tensor  # (..., C, U, R, T)
    power: Tensor  # (..., C)
    noise: Tensor  # (..., U)
    weights: Tensor  # (..., U)

    _OWN_AXES = (("channel", 4), ("power", 1), ("noise", 1), ("weights", 1))

    def __init__(
        self, channel: Tensor, power: Tensor, noise: Tensor, weights: Tensor, layout: Layout
    ) -> None:
        """`channel` is (..., U, C, R, T), and the batch axes of the four tensors broadcast."""
        super().__init__()
        self.users, self.cells, self.rx, self.tx = channel.shape[-4:]
        self.layout = layout
        self.dtype = channel.dtype
        """The precision in which results are returned."""
        buffers = {
            "channel": channel.transpose(-4, -3).contiguous().to(COMPLEX),
            "power": power.to(REAL),
            "noise": noise.to(REAL),
            "weights": weights.to(REAL),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    @property
    def batch(self) -> torch.Size:
        shapes = (getattr(self, name).shape[:-own] for name, own in self._OWN_AXES)
        return torch.Size(np.broadcast_shapes(*shapes))

    def flatten(self) -> "Network":
        """The same problems along one batch axis, or none if there is none."""
        batch = self.batch
        flat = (batch.numel(),) if batch else ()
        return self._map(lambda x, own: x.expand(batch + own).reshape(flat + own))

    def take(self, positions: Tensor) -> "Network":
        """These problems of a flattened network."""
        positions = positions.to(self.channel.device)
        return self._map(lambda x, _: x.index_select(0, positions))

    def changed(self, **tensors: Tensor) -> "Network":
        """With other values of some of the four tensors. A channel may have other antennas."""
        given = {name: getattr(self, name) for name, _ in self._OWN_AXES} | tensors
        channel = given.pop("channel").transpose(-4, -3)
        tx = channel.shape[-1]
        layout = self.layout if tx == self.tx else self.layout.with_tx(tx=tx)
        other = Network(channel, layout=layout, **given)
        other.dtype = self.dtype
        return other

    def _map(self, change: Callable[[Tensor, torch.Size], Tensor]) -> "Network":
        tensors = ((name, getattr(self, name), own) for name, own in self._OWN_AXES)
        return self.changed(**{name: change(x, x.shape[-own:]) for name, x, own in tensors})

    def direct(self) -> Tensor:
        """(..., U, R, T): the channel to each user from its own cell."""
        serving = self.layout.serving
        users = torch.arange(self.users, device=serving.device)
        return self.channel.flatten(-4, -3).index_select(-3, serving * self.users + users)

    def seen_through(self, filters: Tensor) -> Tensor:
        """(..., C, U·D, T): each cell's channel to the outputs of filters (..., U, D, R)."""
        return product(filters.unsqueeze(-4), self.channel).flatten(-3, -2)

    def spent(self, precoders: Tensor) -> Tensor:
        """(..., C): the power that each cell transmits."""
        return self.layout.cell_total(energy(precoders, (-2, -1)))

    def within_budget(self, precoders: Tensor) -> Tensor:
        """The precoders, scaled down in the cells that spend more than they have."""
        spent = self.spent(precoders)
        scale = torch.where(spent > self.power, self.power / spent, 1).sqrt()
        return precoders * self.layout.of_cell(scale)[..., None, None]

    def arrivals(self, precoders: Tensor) -> Tensor:
        """(..., U, R, U·D): how every stream reaches the antennas of every user."""
        layout = self.layout
        return layout.by_receiver(product(self.channel.flatten(-3, -2), layout.by_cell(precoders)))

    def mmse_receivers(self, arrivals: Tensor) -> Tensor:
        """Uᵤ = Jᵤ⁻¹ Hᵤ Vᵤ, where Jᵤ is the covariance of all that user u receives."""
        covariance = arrivals @ arrivals.mH
        covariance.diagonal(dim1=-2, dim2=-1).mul_(LOADING).add_(self.noise[..., None])
        own = arrivals.unflatten(-1, (self.users, -1)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        return solve(covariance, own)

    def mse(self, receivers: Tensor, arrivals: Tensor) -> Tensor:
        """(..., U, D, D): the covariance Eᵤ of each user's error in its symbols.

        It is summed from squares. The usual I − Uᴴ H V cancels, the more the better the link.
        """
        filters = receivers.mH.resolve_conj()
        miss = product(filters, arrivals)
        miss.flatten(-3, -2).diagonal(dim1=-2, dim2=-1).sub_(1)
        return miss @ miss.mH + self.noise[..., None, None] * product(filters, receivers)

    def receive(self, precoders: Tensor) -> tuple[Tensor, Tensor]:
        """The best receivers for these precoders, and the rates (..., U) that they achieve."""
        arrivals = self.arrivals(precoders)
        receivers = self.mmse_receivers(arrivals)
        return receivers, log2det(cholesky(self.mse(receivers, arrivals))).abs()

    def sum_rate(self, precoders: Tensor) -> Tensor:
        return (self.weights * self.receive(precoders)[1]).sum(-1)
