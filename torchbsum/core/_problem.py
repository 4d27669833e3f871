"""What the built-in models tell the engine beyond what a closure can."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
Contents = dict[Hashable, tuple[list[int], Any]]
"""Values by key, each with the identities of the parameters that it depends on."""


class Memo:
    """Values computed from parameters, each kept until one of its parameters moves.

    The engine opens the memo only while it alone moves the parameters: for one `step`, or for a
    whole run of the driver. At other times, and whenever autograd records, nothing is kept, so
    no change that a user makes (even through `.data`) can meet a stale value.
    """

    def __init__(self) -> None:
        self.is_open = False
        self._entries: Contents = {}

    @property
    def in_use(self) -> bool:
        return self.is_open and not torch.is_grad_enabled()

    def get(self, key: Hashable, depends_on: Iterable[Tensor], compute: Callable[[], T]) -> T:
        if not self.is_open or torch.is_grad_enabled():
            return compute()
        if (entry := self._entries.get(key)) is None:
            value = compute()
            entry = self._entries[key] = (list(map(id, depends_on)), value)
        return entry[1]

    def __contains__(self, key: Hashable) -> bool:
        return self.in_use and key in self._entries

    def drop(self, key: Hashable) -> None:
        self._entries.pop(key, None)

    def moved(self, param: Tensor) -> None:
        stale = id(param)
        self._entries = {k: entry for k, entry in self._entries.items() if stale not in entry[0]}

    def contents(self) -> Contents:
        return dict(self._entries)

    def take_back(self, contents: Contents, moved: Iterable[Tensor]) -> None:
        """Go back to earlier `contents`, since which only these parameters have changed."""
        self._entries = contents
        for param in moved:
            self.moved(param)

    def clear(self) -> None:
        self._entries = {}


class Problem(torch.nn.Module):
    """A model whose `loss` and surrogates share work, and which can drop batch members.

    The engine trusts its surrogates: it neither checks nor copies what they return, and takes a
    rise of the objective for rounding.
    """

    batch_dims: int

    def __init__(self) -> None:
        super().__init__()
        self._memo = Memo()

    def loss(self) -> Tensor:
        """The objective without penalties, one value per batch member."""
        raise NotImplementedError

    def forward(self) -> Tensor:
        return self.loss()

    def _begin(self, step: int, loss: Tensor | None) -> None:
        """Step number `step` (from 0) begins, at a point of this `loss` if that is known."""

    def _select(self, index: tuple[Tensor, ...] | None) -> None:
        """The parameters now hold only these members, or all of them again if None.

        `index` has one sorted host tensor per batch axis, counted in the whole batch.
        """

    def _report(self, loss: Tensor) -> Tensor:
        """The figure that users follow (an error, a rate), given the loss."""
        return loss

    def _rounding(self) -> Tensor | None:
        """How far `loss` may be off, where it comes from a fast formula that cancels."""
        return None

    def _sharpen(self, members: np.ndarray | None) -> None:
        """From now on, compute `loss` the slow, accurate way where this mask holds."""
