"""The public check of an optimizer's surrogates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from ..._boundary import _arguments
from .._closure._block import Block
from .._closure._problem import Closure, Point
from .._optimizer import BlockOptimizer
from .._surrogate import Surrogate
from . import _conditions
from ._probe import Probe


@torch.no_grad()
def check_surrogate(
    opt: BlockOptimizer, closure: Closure, *, up_to_constant: bool = False, tol: float = 1e-9
) -> bool:
    """Test each block's surrogate u against the loss f, at feasible points around the current y.

    - B1, tightness: u(y, y) = f(y).
    - B2, the upper bound: u(x, y) ≥ f(x).
    - B3, the derivative: u and f have the same slope at y in every feasible direction.
    - A supplied `argmin` minimises u plus the block's penalty.

    Under a line search u need not be a bound, so B1 and B2 are not asked. Without a `value`, the
    only test is that `argmin` descends. Passing is evidence at this point, not a proof. The
    parameters, the optimizer and torch's random state are left as they were.

    Args:
        closure: As for `BlockOptimizer.step`.
        up_to_constant: Accept bounds that leave out terms that do not depend on x, and skip B1.
        tol: Differences below this share of the values compared pass, as do those that the
            rounding of the dtype and of the formulas explains.

    Returns:
        True, if nothing is wrong.

    Raises:
        AssertionError: With a line for each violation: its block, condition and size.
    """
    if not isinstance(opt, BlockOptimizer):
        raise TypeError(f"opt must be a BlockOptimizer, got {type(opt).__name__}")
    tight, tol = not _arguments.flag("up_to_constant", up_to_constant), _arguments.real("tol", tol)
    point, lines = opt._point(closure), []
    with _left_unchanged(point):
        point.make_feasible()
        if not (loss := point.loss()).isfinite().all():
            raise ValueError(
                f"the closure returned {loss}; check at a point where the loss is finite"
            )
        for problem in point.problems:
            problem._begin(opt._steps, None)
        for block, surrogate in opt._updates(point):
            with _attributes_kept(surrogate):
                scratch = replace(block, memory=dict(block.memory))
                found = _violations(scratch, surrogate, opt._line_search, tight, tol)
                lines += [f"{block.name}: {sentence}" for sentence in found]
    if lines:
        raise AssertionError("\n".join(dict.fromkeys(lines)))
    return True


def _violations(
    block: Block, surrogate: Surrogate, line_search: bool, tight: bool, tol: float
) -> Iterator[str]:
    above = surrogate._is_bound and not line_search
    surrogate._prepare(block)
    x = surrogate._argmin(block) if surrogate._gives("argmin") else None
    probe = Probe(block, surrogate, x, tol)
    if surrogate._gives("value"):
        tight = tight and above and not surrogate._omits_constant
        yield from _conditions.bound(probe, above=above, tight=tight)
    if x is None:
        surrogate._value_and_gradient(block, block.y)  # raises if the solver could not run
    elif faults := list(_conditions.usable(probe, x)):
        yield from faults
    elif surrogate._gives("value"):
        # Under a prox, the built-in models take a fixed number of steps toward the minimiser.
        exactly = surrogate._problem is None or not block.has_prox
        yield from _conditions.minimises(probe, x, exactly=exactly)
    else:
        yield from _conditions.descends(probe, x, at_once=above)


@contextmanager
def _left_unchanged(point: Point) -> Iterator[None]:
    values, grads = list(point.values), [p.grad for p in point.params]
    try:
        with point.draws.undone():
            yield
    finally:
        point.restore(values)
        for p, grad in zip(point.params, grads, strict=True):
            p.grad = grad


@contextmanager
def _attributes_kept(surrogate: Surrogate) -> Iterator[None]:
    """Undo what `prepare` assigns, such as a count of updates or a running average."""
    attributes = dict(vars(surrogate))
    try:
        yield
    finally:
        vars(surrogate).clear()
        vars(surrogate).update(attributes)
