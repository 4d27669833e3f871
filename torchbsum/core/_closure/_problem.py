"""The current point: the one place where parameters are written and the closure is called."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import Values, choose
from .._problem import Contents, Problem
from ._draws import Draws
from ._graph import KeepGraph

Closure = Callable[[], Any]


def per_member(value: Any, batch: torch.Size, like: Tensor, source: str) -> Tensor:
    """Check that a user's function returned one real number per batch member."""
    if isinstance(value, int | float):
        value = torch.tensor(value, dtype=torch.float64, device=like.device)
    if not isinstance(value, Tensor) or value.is_complex():
        got = f"a tensor of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{source} must return a real tensor, got {got}")
    if value.shape != batch and not value.numel() == batch.numel() == 1:
        raise ValueError(
            f"{source} returned shape {tuple(value.shape)}; it must return one value per batch "
            f"member, shape {tuple(batch)} with batch_dims={len(batch)}. "
            "Sum over all other axes, or set batch_dims."
        )
    return value.reshape(batch)


@dataclass
class _Evaluation:
    """What the closure gave at `values`, with gradients by parameter number."""

    values: list[Tensor]
    loss: Tensor
    gradients: dict[int, Tensor] = field(default_factory=dict)


class Choice(NamedTuple):
    """A greedy step. The host does not know its choice, so every block counts as moved."""

    best: Tensor
    """The number of the block that each member updated."""
    blocks: Sequence[Sequence[int]]
    shared: Contents
    """The work that the model had at hand before the move."""


class Point:
    """The parameters' values, and what is known of the objective there.

    `values` mirrors the live parameters in tensors that are never changed in place. To hold on
    to one is therefore a free snapshot, and identity tells whether a parameter has moved.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        proxes: Sequence[Any],
        closure: Closure,
        batch_dims: int,
        problems: Sequence[Problem],
    ) -> None:
        self.params = params
        self.proxes = proxes
        self.closure = closure
        self.batch_dims = batch_dims
        self.problems = problems
        owners = (p for p in problems if closure == p.loss and batch_dims == p.batch_dims)
        self.owner = next(owners, None)
        """The model whose own `loss` the closure is, over the model's own batch, if any."""
        self.active: Tensor | None = None
        """The members that may move; None for all."""
        self.failed: Tensor | None = None
        """The members for which a surrogate proposed NaN or infinity in this step."""
        self.draws = Draws(params[0].device)
        self.reload()

    @property
    def batch(self) -> torch.Size:
        return self.values[0].shape[: self.batch_dims]

    def reload(self) -> None:
        """Read the parameters afresh, and forget all that was computed from them."""
        self._live = [p.detach() for p in self.params]
        self.values = [live.clone() for live in self._live]
        self.choice: Choice | None = None
        """The greedy step that led here, if nothing has moved since."""
        self.forget_loss()
        for problem in self.problems:
            problem._memo.clear()

    def forget_loss(self) -> None:
        self._seen: list[_Evaluation] = []

    def open(self) -> None:
        for problem in self.problems:
            problem._memo.is_open = True

    def close(self) -> None:
        for problem in self.problems:
            problem._memo.is_open = False
            problem._memo.clear()

    def fail(self, members: Tensor) -> None:
        self.failed = members if self.failed is None else self.failed | members

    def move(self, indices: Sequence[int], new: Sequence[Tensor]) -> None:
        """Move these parameters. Frozen ones, and members that have stopped, stay."""
        if self.active is not None:
            new = choose(self.active, new, [self.values[i] for i in indices])
        for i, value in zip(indices, new, strict=True):
            if self.params[i].requires_grad:
                self.values[i] = value
                self._load(i, value)

    def restore(self, values: Sequence[Tensor]) -> None:
        """Go back to a snapshot of `values`."""
        self.values = list(values)
        for i, value in enumerate(values):
            if self.params[i].requires_grad:
                self._load(i, value)

    def settle(self, chosen: Iterable[int]) -> None:
        """Only these blocks of the `choice` have moved: take back the work still valid."""
        assert self.choice is not None and self.owner is not None
        moved = [self.params[i] for number in chosen for i in self.choice.blocks[number]]
        self.owner._memo.take_back(self.choice.shared, moved)
        self.choice = None

    def make_feasible(self) -> None:
        """Project the members that break a constraint: every algorithm starts inside."""
        for i, prox in enumerate(self.proxes):
            if prox is not None and self.params[i].requires_grad:
                x = [self.values[i]]
                outside = prox.value(x[0], self.batch_dims).isinf()
                self.move([i], choose(outside, self.project([i], x), x))

    def project(self, indices: Sequence[int], x: Sequence[Tensor]) -> Values:
        """The nearest point to x that meets these parameters' constraints."""
        return self.prox(indices, x, 0.0)

    def prox(self, indices: Sequence[int], x: Sequence[Tensor], step: Tensor | float) -> Values:
        return tuple(
            self.proxes[i].prox(value, step, self.batch_dims)
            if self.proxes[i] is not None and self.params[i].requires_grad
            else value
            for i, value in zip(indices, x, strict=True)
        )

    def penalty(self, indices: Sequence[int], x: Sequence[Tensor]) -> Tensor | float:
        return sum(
            self.proxes[i].value(value, self.batch_dims)
            for i, value in zip(indices, x, strict=True)
            if self.proxes[i] is not None and self.params[i].requires_grad
        )

    def objective(self) -> Tensor:
        """Loss plus penalties; NaN for the members that failed."""
        objective = self.loss()
        if any(prox is not None for prox in self.proxes):
            objective = objective + self.penalty(range(len(self.params)), self.values)
        if self.failed is not None:
            objective = objective.masked_fill(self.failed, torch.nan)
        return objective

    def loss(self) -> Tensor:
        return self.evaluate()[0]

    def known_loss(self) -> Tensor | None:
        seen = self._recall(self.values)
        return None if seen is None else seen.loss

    def assume_loss(self, loss: Tensor) -> None:
        """Record the loss at the current point, known by other means."""
        self._seen = [_Evaluation(list(self.values), loss)]

    def evaluate(
        self,
        indices: Sequence[int] = (),
        x: Sequence[Tensor] | None = None,
        *,
        gradient: bool = False,
        source: str = "the closure, for the batch of block 0,",
    ) -> tuple[Tensor, Values]:
        """The loss, and on request its gradient in these parameters, with them set to x.

        The current point and the last trial are remembered, so an accepted trial is not
        evaluated twice. Frozen and unused parameters have a zero gradient.
        """
        values = list(self.values) if x is None else self._with(indices, x)
        wanted = indices if gradient else ()
        seen = self._recall(values)
        if seen is None or any(i not in seen.gradients for i in wanted):
            changed = [i for i in indices if values[i] is not self.values[i]]
            try:
                for i in changed:
                    self._load(i, values[i])
                seen = _Evaluation(values, *self._call(wanted, source))
            finally:
                for i in changed:
                    self._load(i, self.values[i])
            current = self._recall(self.values) if changed else None
            self._seen = [seen] if current is None else [seen, current]
        return seen.loss, tuple(seen.gradients[i] for i in wanted)

    def has_evaluated(self, indices: Sequence[int], x: Sequence[Tensor]) -> bool:
        return self._recall(self._with(indices, x)) is not None

    def gradient_graph(self, indices: Sequence[int], source: str) -> tuple[Tensor, Values]:
        """The loss here, and a gradient that can be differentiated until a parameter moves."""
        loss, gradients = self._call(indices, source, graph=True)
        detached = {i: g.detach() for i, g in gradients.items()}
        self._seen = [_Evaluation(list(self.values), loss, detached)]
        return loss, tuple(gradients[i] for i in indices)

    def _with(self, indices: Sequence[int], x: Sequence[Tensor]) -> list[Tensor]:
        values = list(self.values)
        for i, value in zip(indices, x, strict=True):
            if self.params[i].requires_grad:
                values[i] = value
        return values

    def _recall(self, values: Sequence[Tensor]) -> _Evaluation | None:
        for seen in self._seen:
            if all(a is b for a, b in zip(seen.values, values, strict=True)):
                return seen
        return None

    def _load(self, i: int, value: Tensor) -> None:
        self._live[i].copy_(value)
        self.choice = None
        for problem in self.problems:
            problem._memo.moved(self.params[i])

    def _call(
        self, wanted: Sequence[int], source: str, graph: bool = False
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """Run the closure. If it calls `backward` itself, its gradients are the ones used."""
        if self.owner is not None and not wanted:
            return self.owner.loss(), {}
        torch.clear_autocast_cache()  # its casts of the parameters would outlive their moves
        earlier = [p.grad for p in self.params]
        try:
            for p in self.params:
                p.grad = None
            with torch.enable_grad():
                with self.draws.repeated(), KeepGraph() if graph else nullcontext() as kept:
                    result = self.closure()
                loss = per_member(result, self.batch, self.params[0], source)
                found = {i: p.grad for i, p in enumerate(self.params) if p.grad is not None}
                free = [i for i in wanted if self.params[i].requires_grad]
                if free and (graph or not found):
                    root = torch.stack(kept.roots) if kept and kept.roots else loss
                    found = self._differentiate(root, free, source, graph)
                # Sparse gradients come from embeddings; the copy outlives a `zero_grad`.
                gradients = {i: g.to_dense().clone() for i, g in found.items()}
        finally:
            for p, grad in zip(self.params, earlier, strict=True):
                if p.grad is None:
                    p.grad = grad
        gradients.update({i: torch.zeros_like(self.values[i]) for i in wanted if i not in found})
        return loss.detach().clone(), gradients

    def _differentiate(
        self, loss: Tensor, free: Sequence[int], source: str, graph: bool
    ) -> dict[int, Tensor]:
        if not loss.requires_grad:
            raise RuntimeError(
                f"{source} gave no gradient: return the loss without detaching it, "
                "or call backward() on it inside the closure"
            )
        params = [self.params[i] for i in free]
        grads = torch.autograd.grad(loss.sum(), params, allow_unused=True, create_graph=graph)
        return {i: g for i, g in zip(free, grads, strict=True) if g is not None}
