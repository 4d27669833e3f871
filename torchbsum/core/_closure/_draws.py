"""Keeps a closure that draws random numbers the same function throughout a step."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


class Draws:
    """The first call of a step draws from torch's generators as usual. Later ones repeat it.

    Dropout or a sampled minibatch would otherwise make two values of the loss incomparable.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = None if device.type in ("cpu", "meta") else device
        self._first: tuple[list[Tensor], list[Tensor]] | None = None  # states before and after

    @contextmanager
    def repeated(self) -> Iterator[None]:
        if self._first is None:
            before = self._state()
            yield
            self._first = before, self._state()
        else:
            with self.undone():
                self._set(self._first[0])
                yield

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Leave the generators as they are now, whatever is drawn inside."""
        now = self._state()
        try:
            yield
        finally:
            self._set(now)

    def renew(self) -> bool:
        """Let the next call draw afresh, if the closure draws at all. Return whether it does."""
        if self._first is None or all(
            (before.numpy() == after.numpy()).all()
            for before, after in zip(*self._first, strict=True)
        ):
            return False
        self._first = None
        return True

    def _state(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._device is not None:
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def _set(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if self._device is not None:
            torch.get_device_module(self._device).set_rng_state(states[1], self._device)
