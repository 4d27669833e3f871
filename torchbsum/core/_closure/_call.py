"""Calling a user's closure, so that it is one function throughout a step and leaves no trace."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._boundary._arrays import has_double
from ._replicas import Replicas, wrappers_in
from ._watch import Audit, KeepGraph, has_checkpoint, uncompiled

Closure = Callable[[], Any]


def per_member(value: Any, batch: torch.Size, like: Tensor, source: str) -> Tensor:
    """Check that a user's function returned one real number per batch member."""
    if isinstance(value, int | float):
        dtype = torch.float64 if has_double(like.device) else torch.float32
        value = torch.tensor(value, dtype=dtype, device=like.device)
    if not isinstance(value, Tensor) or value.is_complex():
        got = f"a tensor of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{source} must return a real tensor, got {got}")
    if value.shape == batch:
        return value
    if not value.numel() == batch.numel() == 1:
        raise ValueError(
            f"{source} returned shape {tuple(value.shape)}; it must return one value per batch "
            f"member, shape {tuple(batch)} with batch_dims={len(batch)}. "
            "Sum over all other axes, or set batch_dims."
        )
    return value.reshape(batch)


class Use(NamedTuple):
    """One way of getting gradients from a closure."""

    code: Any
    backward: bool
    """Whether the closure calls `backward` itself."""
    graph: bool
    missing: tuple[int, ...]
    """The parameters that autograd has not reached."""


@dataclass
class Habits:
    """What an optimizer has found out about its closures, and need not find out again.

    Attributes:
        replicas: By a closure's code. None if it runs no `DistributedDataParallel` model.
        audited: The uses whose gradients can be trusted.
    """

    replicas: dict[Any, Replicas | None] = field(default_factory=dict)
    audited: set[Use] = field(default_factory=set)


class Caller:
    """Runs a closure at the live parameters. If it calls `backward`, its gradients are used.

    Call it without autograd, which it turns on for the closure.
    """

    def __init__(
        self, closure: Closure, params: Sequence[Tensor], batch_dims: int, habits: Habits
    ) -> None:
        self.closure = closure
        self.params = params
        self.batch_dims = batch_dims
        self.habits = habits
        self.replicas: Replicas | None = None
        self.draws = Draws(params[0].device)

    @property
    def code(self) -> Any:
        """What stays the same when a loop makes its closure anew for each minibatch."""
        function = getattr(self.closure, "func", self.closure)  # that of a `partial`
        return getattr(function, "__code__", type(function))

    def __call__(
        self, wanted: Sequence[int], source: str, *, graph: bool = False, last: bool = False
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The loss, and the gradients of at least the `wanted` parameters, by their numbers.

        Args:
            graph: Let autograd differentiate the gradients, until a parameter is written.
            last: No other call will have to repeat this one's draws.
        """
        params = self.params
        earlier = [(p, p.grad) for p in params if p.grad is not None]
        try:
            for p, _ in earlier:
                p.grad = None
            with torch.enable_grad():
                with KeepGraph() if graph else nullcontext() as kept:
                    loss = self._loss(source, last)
                gradients = self._gradients(loss, kept, wanted, source)
        finally:
            for p, grad in earlier:
                if p.grad is None:
                    p.grad = grad
        return self.mean(loss.clone()), gradients

    def mean(self, x: Tensor) -> Tensor:
        """Over the replicas, if there are any."""
        return x if self.replicas is None else self.replicas.mean(x)

    def find_replicas(self) -> None:
        if self.code not in self.habits.replicas:
            uncompiled(self._look_for_wrappers)
        self.replicas = self.habits.replicas.get(self.code)

    def _look_for_wrappers(self) -> None:
        """By one call of the closure, whose draws are not the step's."""
        trial = Caller(self.closure, self.params, self.batch_dims, self.habits)
        with self.draws.undone():
            wrappers = wrappers_in(partial(trial, (), "the closure"), self.params)
        if wrappers is not None:
            self.habits.replicas[self.code] = Replicas(wrappers) if wrappers else None

    def _loss(self, source: str, last: bool = False) -> Tensor:
        torch.clear_autocast_cache()  # its casts of the parameters would outlive their moves
        first = self.params[0]
        result = self.draws.repeat(self.closure, last)
        return per_member(result, first.shape[: self.batch_dims], first, source)

    def _gradients(
        self, loss: Tensor, kept: KeepGraph | None, wanted: Sequence[int], source: str
    ) -> dict[int, Tensor]:
        found = {i: p.grad for i, p in enumerate(self.params) if p.grad is not None}
        if not (wanted or found):
            return {}
        backward = bool(found)
        graph = kept is not None
        if graph or not backward:
            root = torch.stack(kept.roots) if kept and kept.roots else loss
            found = self._differentiate(root, wanted, source, graph)
        missing = tuple([i for i in wanted if i not in found])
        # Sparse gradients come from embeddings; the copy outlives a `zero_grad`.
        gradients = {i: gradient.to_dense().clone() for i, gradient in found.items()}
        gradients.update({i: torch.zeros_like(self.params[i]) for i in missing})
        if self.replicas is not None:
            gradients = self._averaged(gradients, wanted, backward and not graph)

        use = Use(self.code, backward, graph, () if backward or self.replicas else missing)
        if use not in self.habits.audited:
            if not wanted:  # a closed form has no use for them, and so no reason to refuse
                return {}
            uncompiled(partial(self._audit, loss, use, source))
        return gradients

    def _differentiate(
        self, loss: Tensor, wanted: Sequence[int], source: str, graph: bool
    ) -> dict[int, Tensor]:
        if not loss.requires_grad:
            raise RuntimeError(
                f"{source} gave no gradient: return the loss without detaching it, "
                "or call backward() on it inside the closure. A checkpoint needs "
                "use_reentrant=False"
            )
        params = [self.params[i] for i in wanted]
        grads = torch.autograd.grad(loss.sum(), params, allow_unused=True, create_graph=graph)
        return {i: g for i, g in zip(wanted, grads, strict=True) if g is not None}

    def _averaged(
        self, gradients: dict[int, Tensor], wanted: Sequence[int], by_backward: bool
    ) -> dict[int, Tensor]:
        """Which others a rank has may depend on its data, so only the `wanted` are exchanged."""
        assert self.replicas is not None
        done = self.replicas.averaged_by_backward() if by_backward else set()
        ready = {i: gradient for i, gradient in gradients.items() if self.params[i] in done}
        return ready | {i: self.mean(gradients[i]) for i in wanted if i not in ready}

    def _audit(self, loss: Tensor, use: Use, source: str) -> None:
        """Call the closure once more and watch it, if there is cause for doubt."""
        # Replicas have to doubt alike, since the call may exchange gradients.
        if use.backward or use.missing or self.replicas or has_checkpoint(loss):
            for p in self.params:
                p.grad = None
            with Audit(self.params) as audit:
                loss = self._loss(source)
            audit.refuse_scaling(loss, source, use.graph)
            audit.refuse_checkpoints(source, use.graph)
        self.habits.audited.add(use)


class Draws:
    """The first call of a step draws from torch's generators as usual. Later ones repeat it.

    Dropout or a sampled minibatch would otherwise make two values of the loss incomparable.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = None if device.type in ("cpu", "meta") else device
        self._first: tuple[list[Tensor], list[Tensor]] | None = None  # states before and after

    def repeat(self, closure: Closure, last: bool) -> Any:
        if self._first is not None:
            with self.undone():
                self._set(self._first[0])
                return closure()
        if last:  # reading the generators' states takes as long as a small closure
            return closure()
        before = self._state()
        result = closure()
        self._first = (before, self._state())
        return result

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
