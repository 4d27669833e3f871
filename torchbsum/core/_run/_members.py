"""Which batch members the parameters hold while the driver runs."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

Index = tuple[np.ndarray, ...]
"""A rectangular part of a batch: the sorted positions kept along each batch axis."""

Select = Callable[[tuple[Tensor, ...] | None], None]

# Dropping members discards the work that steps share, so it waits until this share can go.
WORTH_DROPPING = 1 / 8


def take(x: Tensor, index: Index) -> Tensor:
    for axis, positions in enumerate(index):
        if len(positions) < x.shape[axis]:
            x = x.index_select(axis, torch.from_numpy(positions).to(x.device))
    return x


def waves(batch: Sequence[int], size: Sequence[int] | None) -> Iterator[Index]:
    """Cut a batch into equal parts of at most `size`."""
    cuts = [
        np.array_split(np.arange(whole), -(-whole // most))
        for whole, most in zip(batch, size or batch, strict=True)
    ]
    return itertools.product(*cuts)


class Members:
    """Points the parameters at part of the batch, and keeps the rest in their own storage.

    `params` are the optimizer's, then any that only have to keep in line with them.

    `frame` is the part and its values after the last whole step. It is replaced in one
    assignment, so that wherever an interrupt strikes, `release` restores a consistent point.
    """

    def __init__(self, params: Sequence[Tensor], batch_dims: int, select: Select | None) -> None:
        self.params = params
        self.select = select
        self.store = [p.data for p in params]
        self.batch = tuple(params[0].shape[:batch_dims])
        self.frame: tuple[Index, Sequence[Tensor]] | None = None
        self.narrowed = False

    def ids(self, index: Index) -> np.ndarray:
        """The members of a part, as positions in the flattened batch."""
        return np.arange(int(np.prod(self.batch))).reshape(self.batch)[np.ix_(*index)].ravel()

    def hold(self, index: Index) -> None:
        """Make the parameters hold this part of the batch."""
        self.save()
        self.frame = None
        if self.narrowed or tuple(map(len, index)) != self.batch:
            assert self.select is not None
            self.narrowed = True
            for p, whole in zip(self.params, self.store, strict=True):
                p.grad = None
                p.data = take(whole, index)
            self.select(tuple(map(torch.from_numpy, index)))

    def worth_keeping(self, index: Index, running: np.ndarray) -> Index | None:
        """The least of a part that has all its running members, if that saves enough."""
        keep = tuple(map(np.unique, running.reshape(tuple(map(len, index))).nonzero()))
        size = np.prod([len(positions) for positions in keep])
        return keep if self.select and size <= (1 - WORTH_DROPPING) * running.size else None

    def save(self) -> None:
        """Write the frame into the store, which then has the latest values of every member."""
        if self.frame is not None:
            index, values = self.frame
            for whole, value in zip(self.store, values, strict=False):
                if value.shape == whole.shape:
                    whole.copy_(value)
                else:
                    whole[tuple(torch.from_numpy(i).to(whole.device) for i in np.ix_(*index))] = (
                        value
                    )

    def release(self) -> None:
        """Give the parameters back their storage, with every member's last values."""
        self.save()
        if self.narrowed:
            assert self.select is not None
            for p, whole in zip(self.params, self.store, strict=True):
                p.grad = None
                p.data = whole
            self.select(None)
