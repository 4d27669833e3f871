"""The public check of an optimizer's surrogates."""

from collections.abc import Iterator

import torch

from ..._boundary import _arguments
from ..._boundary._arrays import computing_device
from .._closure._call import Closure
from .._iterate import Iterate
from .._optimizer import BlockOptimizer
from .._protocol import Bound, Sweep, Update
from . import _conditions
from ._probe import Probe
from ._traces import attributes_kept, left_unchanged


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
    tight = not _arguments.flag("up_to_constant", up_to_constant)
    tol = _arguments.real("tol", tol)
    stepper = opt.__stepper__()
    problem = stepper.problem(opt.param_groups, closure)
    problem.owner = None  # a built-in model's closure is more accurate than the loss in its steps
    method = stepper.method(opt.param_groups, problem)
    at = Iterate(problem.parameters.read(), stepper.steps)
    computing_device(None, at.values[0].device)
    lines = []
    with left_unchanged(problem, at):
        at = method.feasible(at, problem.batch_dims)
        if not (loss := problem.evaluation(at).loss).isfinite().all():
            raise ValueError(
                f"the closure returned {loss}; check at a point where the loss is finite"
            )
        for block in method.blocks:
            with attributes_kept(stepper.surrogates(opt.param_groups)):
                bound = block.bound(Update(Sweep(problem, at, dict(stepper.memory)), block, at))
                found = _violations(bound, method.line_search, tight, tol)
                lines += [f"{block.name}: {sentence}" for sentence in found]
    if lines:
        raise AssertionError("\n".join(dict.fromkeys(lines)))
    return True


def _violations(bound: Bound, line_search: bool, tight: bool, tol: float) -> Iterator[str]:
    above = not (bound.needs_line_search or line_search)
    x = bound.propose() if bound.has_closed_form else None
    x = x and tuple(value.clone() for value in x)  # it may be a buffer of the user's
    probe = Probe(bound, x, tol)
    if bound.has_value:
        tight = tight and above and not bound.omits_constant
        yield from _conditions.bound(probe, above=above, tight=tight)
    if x is None:
        bound.value_and_gradient(bound.update.y)  # raises if the solver could not run
    elif faults := list(_conditions.usable(probe, x)):
        yield from faults
    elif bound.has_value:
        # Under a prox, the built-in models take a fixed number of steps toward the minimiser.
        exactly = not (bound.trusted and bound.update.has_prox)
        yield from _conditions.minimises(probe, x, exactly=exactly)
    else:
        yield from _conditions.descends(probe, x, at_once=above)
