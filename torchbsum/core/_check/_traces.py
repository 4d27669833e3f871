"""Running users' code at trial points, and leaving no trace of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._closure._problem import ClosureProblem
from .._iterate import Iterate
from .._surrogate import Surrogate


@contextmanager
def left_unchanged(problem: ClosureProblem, at: Iterate) -> Iterator[None]:
    grads = [(p, p.grad) for p in problem.parameters.params]
    try:
        with problem.call.draws.undone():
            yield
    finally:
        problem.parameters.load(at.values)
        for p, grad in grads:
            p.grad = grad


@contextmanager
def attributes_kept(surrogates: Sequence[Surrogate]) -> Iterator[None]:
    """Undo what `prepare` assigns, such as a count of updates or a running average."""
    saved = [(vars(surrogate), dict(vars(surrogate))) for surrogate in surrogates]
    try:
        yield
    finally:
        for attributes, before in saved:
            attributes.clear()
            attributes.update(before)
