"""The ranks of one distributed call, and all that passes between them."""

import json
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

BALLOT = 4  # numbers in a vote; the first says whether the rank has failed


class Team:
    """A rank that fails must tell the others, but cannot know which exchange they wait in.

    So every exchange begins with a vote, which has one size for all. A rank that fails casts its
    next vote to say so, and everyone raises. Only while `in_step` are the votes left out, since
    they make the host wait for the device.
    """

    def __init__(self, mesh: Any) -> None:
        self.group = mesh.get_group()
        self.device = torch.device(mesh.device_type)
        self.ranks: list[int] = mesh.mesh.tolist()
        self.size = len(self.ranks)
        self.position = self.ranks.index(dist.get_rank())
        self.in_step = False
        self.interrupted = False
        """Whether this rank has had a Ctrl-C, which waits until all can stop at the same step."""
        self._disbanded = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in this block on any rank is an error on all of them."""
        try:
            with self._deferring_interrupts():
                yield
                self.vote()
        except BaseException as error:
            if not (self._disbanded or self.in_step):
                self._poll([1])
                self._gather(f"{type(error).__name__}: {error}")
            raise

    def vote(self, *numbers: int) -> list[int]:
        """The largest of each number over the ranks."""
        failed, *largest = self._poll([0, *numbers])
        if failed:
            reasons = zip(self.ranks, self._gather(None), strict=True)
            self._disbanded = True
            rank, reason = next(pair for pair in reasons if pair[1] is not None)
            raise RuntimeError(f"cp.decompose failed on rank {rank} with {reason}")
        return largest[: len(numbers)]

    def least(self, *numbers: int) -> list[int]:
        """The least of each number over the ranks."""
        return [-number for number in self.vote(*(-number for number in numbers))]

    def sum(self, x: Tensor) -> Tensor:
        """The sum over the ranks. It may overwrite `x`."""
        if not self.in_step:
            self.vote()
        return self._exchange(dist.all_reduce, x)

    def first(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The first rank's tensors, in their own shapes."""
        shapes = self.gather([tensor.shape for tensor in tensors])[0]
        buffers = (
            tensor.new_empty(shape) if self.position else tensor
            for tensor, shape in zip(tensors, shapes, strict=True)
        )
        return [self._exchange(dist.broadcast, x, src=self.ranks[0]) for x in buffers]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, which JSON must be able to hold."""
        self.vote()
        return self._gather(value)

    def agree(self, labels: dict[str, str], remedy: str) -> None:
        """Raise, on all ranks, unless all have the same labels."""
        first, *others = self.gather(labels)
        for rank, theirs in zip(self.ranks[1:], others, strict=True):
            for name, label in first.items():
                if theirs.get(name) != label:
                    raise ValueError(
                        f"{name} is {label} on rank {self.ranks[0]} and {theirs.get(name)} on "
                        f"rank {rank}; {remedy}"
                    )

    def _poll(self, numbers: list[int]) -> list[int]:
        ballot = torch.tensor(numbers + [0] * (BALLOT - len(numbers)), device=self.device)
        return self._exchange(dist.all_reduce, ballot, op=dist.ReduceOp.MAX).tolist()

    def _gather(self, value: Any) -> list[Any]:
        text = json.dumps(value).encode()
        padded = list(text.ljust(self._poll([len(text)])[0]))
        own = torch.tensor(padded, dtype=torch.uint8, device=self.device)
        texts = [torch.empty_like(own) for _ in self.ranks]
        self._exchange(lambda x, group: dist.all_gather(texts, x, group), own)
        places = (dist.get_group_rank(self.group, rank) for rank in self.ranks)
        return [json.loads(bytes(texts[place].tolist())) for place in places]

    def _exchange(self, collective: Callable[..., Any], x: Tensor, **options: Any) -> Tensor:
        buffer = x.to(self.device).resolve_conj().contiguous()
        numbers = torch.view_as_real(buffer) if buffer.is_complex() else buffer
        try:
            collective(numbers, group=self.group, **options)
        except RuntimeError as error:
            self._disbanded = True
            raise RuntimeError(
                f"rank {self.ranks[self.position]} lost contact with another rank, which may have "
                f"died or never have called cp.decompose: {error}"
            ) from error
        return buffer.to(x.device)

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT)
        if not callable(usual) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def defer(number: int, frame: Any) -> None:
            try:
                usual(number, frame)
            except KeyboardInterrupt:
                self.interrupted = True

        signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
