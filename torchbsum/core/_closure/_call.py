"""Calling a user's closure, so that it is one function throughout a step and leaves no trace."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Closure = Callable[[], Any]


def per_member(value: Any, batch: torch.Size, like: Tensor, source: str) -> Tensor:
    """Check that a user's function returned one real number per batch member."""
    if isinstance(value, int | float):
        value = torch.tensor(value, dtype=torch.float64, device=like.device)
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


class Caller:
    """Runs a closure at the live parameters. If it calls `backward`, its gradients are used.

    Call it without autograd, which it turns on for the closure.
    """

    def __init__(self, closure: Closure, params: Sequence[Tensor], batch_dims: int) -> None:
        self.closure = closure
        self.params = params
        self.batch_dims = batch_dims
        self.draws = Draws(params[0].device)

    def __call__(
        self, wanted: Sequence[int], source: str, *, graph: bool = False, last: bool = False
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The loss, and the gradients of at least the `wanted` parameters, by their numbers.

        Args:
            graph: Let autograd differentiate the gradients, until a parameter is written.
            last: No other call will have to repeat this one's draws.
        """
        params = self.params
        torch.clear_autocast_cache()  # its casts of the parameters would outlive their moves
        earlier = [(p, p.grad) for p in params if p.grad is not None]
        try:
            for p, _ in earlier:
                p.grad = None
            with torch.enable_grad():
                with KeepGraph() if graph else nullcontext() as kept:
                    result = self.draws.repeat(self.closure, last)
                loss = per_member(result, params[0].shape[: self.batch_dims], params[0], source)
                found = {i: p.grad for i, p in enumerate(params) if p.grad is not None}
                if wanted and (graph or not found):
                    root = torch.stack(kept.roots) if kept and kept.roots else loss
                    found = self._differentiate(root, wanted, source, graph)
                # Sparse gradients come from embeddings; the copy outlives a `zero_grad`.
                gradients = {i: gradient.to_dense().clone() for i, gradient in found.items()}
        finally:
            for p, grad in earlier:
                if p.grad is None:
                    p.grad = grad
        for i in wanted:
            if i not in gradients:
                gradients[i] = torch.zeros_like(params[i])
        return loss.clone(), gradients

    def _differentiate(
        self, loss: Tensor, wanted: Sequence[int], source: str, graph: bool
    ) -> dict[int, Tensor]:
        if not loss.requires_grad:
            raise RuntimeError(
                f"{source} gave no gradient: return the loss without detaching it, "
                "or call backward() on it inside the closure"
            )
        params = [self.params[i] for i in wanted]
        grads = torch.autograd.grad(loss.sum(), params, allow_unused=True, create_graph=graph)
        return {i: g for i, g in zip(wanted, grads, strict=True) if g is not None}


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


class KeepGraph(TorchFunctionMode):
    """Inside, `backward` retains its graph, and `roots` gets the scalars it differentiated."""

    def __init__(self) -> None:
        super().__init__()
        self.roots: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.backward, torch.autograd.backward):
            outputs = _listed(args[0])
            weights = _listed(kwargs.get("gradient", kwargs.get("grad_tensors")), len(outputs))
            for output, weight in zip(outputs, weights, strict=True):
                self.roots.append((output if weight is None else output * weight).sum())
            kwargs = {**kwargs, "retain_graph": True}
        return func(*args, **kwargs)


def _listed(given: Any, count: int = 1) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * count
