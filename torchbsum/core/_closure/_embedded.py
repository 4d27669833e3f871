"""A built-in model among the parameters of a user's optimizer, which may have others too."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._boundary._precision import without_autocast
from .._batch import Index, Values, total
from .._iterate import Evaluation, Iterate
from .._model import ModelSurrogate, is_own_loss
from .._protocol import Bound, Sweep, Update


class Embedded:
    """The model's problem, and where its slots lie among the optimizer's."""

    def __init__(self, number: int, surrogate: ModelSurrogate, slots: Sequence[int]) -> None:
        self.number = number
        self.model = surrogate.model
        self.holder = surrogate.holder
        self.problem = surrogate.holder.problem
        self.slots = slots

    def is_loss(self, closure: Any, batch_dims: int) -> bool:
        return batch_dims == self.problem.batch_dims and is_own_loss(self.model, closure)

    def inner(self, at: Iterate, ancestor: Iterate | None = None) -> Iterate:
        """The model's part of an iterate. It travels with it, so the model's work does too."""
        values = [at.values[slot] for slot in self.slots]
        key = ("model", self.number)
        inner = at.recall(key) or ancestor or Iterate(values)
        if changed := [k for k, value in enumerate(values) if value is not inner.values[k]]:
            inner = inner.moved(changed, [values[k] for k in changed])
        if inner.step != at.step:
            inner = inner.numbered(at.step)
        at.keep(key, (), inner)
        return inner

    @without_autocast
    def evaluate(self, at: Iterate) -> Evaluation:
        return self.problem.evaluation(self.inner(at))

    def select(self, members: Index | None) -> "Embedded":
        if members is None or len(members) == self.problem.batch_dims:
            self.holder.select(members)
        part = copy.copy(self)
        part.problem = self.holder.problem
        return part

    def with_exact_loss(self, members: np.ndarray) -> "Embedded":
        exact = copy.copy(self)
        exact.problem = self.problem.with_exact_loss(members)
        return exact


class EmbeddedBound(Bound):
    """The model's own bound, in the model's slots and precision, under the group's `prox`."""

    @without_autocast
    def __init__(self, number: int, surrogate: ModelSurrogate, update: Update) -> None:
        super().__init__(update)
        outer: Any = update.sweep.problem
        model: Embedded = outer.models[number]
        self._is_closure = outer.owner == number

        def inner_sweep() -> Sweep:
            start = model.inner(update.sweep.start)
            if self._is_closure:
                start.evaluation = update.sweep.start.evaluation
            return Sweep(model.problem, start, update.sweep.memory)

        sweep = update.sweep.once(("model", number), inner_sweep)
        block = update.block._replace(slots=(surrogate.slot,))
        self._bound = surrogate.bound(Update(sweep, block, model.inner(update.at, sweep.start)))
        self.needs_line_search = self._bound.needs_line_search
        self.has_value = self._bound.has_value
        self.omits_constant = self._bound.omits_constant

    @without_autocast
    def propose(self) -> Values:
        return self._bound.propose()

    @without_autocast
    def value(self, x: Values) -> Tensor:
        return total(self._bound.value(x), self.update.batch_dims)

    @without_autocast
    def gain(self, x: Values) -> Tensor:
        return total(self._bound.gain(x), self.update.batch_dims)

    @without_autocast
    def evaluate(self, x: Values) -> Evaluation | None:
        return self._bound.evaluate(x) if self._is_closure else None

    @without_autocast
    def over_relax(self, x: Values, momentum: Tensor) -> Values:
        return self._bound.over_relax(x, momentum)
