"""Which cell serves whom with how many streams, and the orders in which matrices are laid out."""

from collections import Counter
from functools import partial

import torch
from torch import Tensor


def _positions(*shape: int, device: torch.device) -> Tensor:
    """Each entry's position in a flattened tensor of this shape."""
    return torch.arange(torch.Size(shape).numel(), device=device).view(shape)


def _pick(x: Tensor, positions: Tensor) -> Tensor:
    """The entries at these positions of the last three axes.

    On small matrices one gather is several times quicker than the strided copy of a transpose.
    """
    index = positions.flatten().expand(*x.shape[:-3], -1)
    return x.flatten(-3).gather(-1, index).unflatten(-1, positions.shape)


class Layout(torch.nn.Module):
    """Gives every cell K seats for its users, so that one batched product serves all cells."""

    serving: Tensor  # (U,): each user's cell
    members: Tensor  # (C, U): whether the cell serves the user
    used: Tensor  # (U, D): whether the user has the stream
    _by_cell: Tensor
    _by_user: Tensor
    _by_receiver: Tensor
    _blocks: Tensor

    def __init__(
        self,
        serving: list[int],
        streams: list[int],
        *,
        cells: int,
        rx: int,
        tx: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        users = len(serving)
        seats = max(Counter(serving).values())
        most = max(streams)
        self.streams = most
        self.with_tx = partial(Layout, serving, streams, cells=cells, rx=rx, device=device)
        """Makes the same layout for another number of transmit antennas."""
        self._block_shape = (cells, users * most, seats * most)
        loads: Counter[int] = Counter()
        for number, count in zip(serving, streams, strict=True):
            loads[number] += count
        self.total_streams = loads.total()
        self.least_streams = min(loads.values())
        """In the emptiest cell that has users."""

        user = _positions(users, device=device)
        cell = torch.tensor(serving, device=device)
        members = cell == _positions(cells, 1, device=device)
        seat = (members * (members.cumsum(-1) - 1)).sum(0)
        occupant = user.new_zeros(cells, seats).index_put((cell, seat), user)
        by_cell = _positions(users, tx, most, device=device)[occupant]
        by_receiver = _positions(cells, users, rx, seats, most, device=device)[cell, :, :, seat]
        blocks = _positions(cells, users, most, seats, most, device=device)[cell, user, :, seat]
        buffers = {
            "serving": cell,
            "members": members,
            "used": _positions(most, device=device) < torch.tensor(streams, device=device)[:, None],
            "_by_cell": by_cell.transpose(1, 2).flatten(-2),
            "_by_user": _positions(cells, tx, seats, most, device=device)[cell, :, seat],
            "_by_receiver": by_receiver.movedim(0, 2).flatten(-2),
            "_blocks": blocks.flatten(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def by_cell(self, x: Tensor) -> Tensor:
        """(..., U, T, D) to (..., C, T, K·D). Empty seats hold copies of the first user's."""
        return _pick(x, self._by_cell)

    def by_user(self, x: Tensor) -> Tensor:
        """(..., C, T, K·D) to (..., U, T, D)."""
        return _pick(x, self._by_user)

    def by_receiver(self, x: Tensor) -> Tensor:
        """(..., C, U·R, K·D) to (..., U, R, U·D)."""
        return _pick(x, self._by_receiver)

    def block_diagonal(self, blocks: Tensor) -> Tensor:
        """(..., U, D, D) to (..., C, U·D, K·D): a user's block, in its rows and its seat."""
        batch = blocks.shape[:-3]
        shape = torch.Size(self._block_shape)
        zeros = blocks.new_zeros(*batch, shape.numel())
        return zeros.index_copy_(-1, self._blocks, blocks.flatten(-3)).unflatten(-1, shape)

    def cell_total(self, x: Tensor) -> Tensor:
        """(..., U) to (..., C): the sum over each cell's users."""
        return x @ self.members.T.to(x.dtype)

    def of_cell(self, x: Tensor) -> Tensor:
        """(..., C) to (..., U): the value of each user's cell."""
        return x.index_select(-1, self.serving)
