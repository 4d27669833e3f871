"""A CP problem's whole method, for `decompose`, scans and the TensorLy functions alike."""

from collections.abc import Sequence

from torch import Tensor

from ..core._protocol import Block
from ..core._run._loop import Finished, Interrupted, Observer
from ..core._run._stopping import Stopping
from . import _subspace
from ._bases import Sketch
from ._exchange import Exchange, may_exchange
from ._problem import LeastSquares
from ._revival import Revival
from ._run import blocks_of, run_blocks
from ._warm_up import rehearsed, warmed_up


def solve(
    problem: LeastSquares,
    values: Sequence[Tensor],
    stopping: Stopping,
    observers: Sequence[Observer],
    *,
    drawn: range,
    lockstep: Sequence[Observer] = (),
    blocks: Sequence[Block] | None = None,
    ranks: Tensor | None = None,
    random: bool = False,
    sketch: Sketch | None = None,
    unrolled: bool = False,
) -> Finished:
    """The paper's methods take their steps and no more. The default looks after its starts.

    Args:
        drawn: The starts that are ours to improve, before the first step.
        lockstep: The observers that every run needs, if other processes take part in it.
        ranks: (S,): how many of each start's components count, if the others are padding.
        random: Whether all the starts are random.
        sketch: That of the data, if other runs share it.
        unrolled: Whether autograd is to follow the steps, which it cannot do into a subspace.
    """
    care: list[Observer] = []
    sketch = sketch or Sketch()
    if problem.preset.relative and stopping.max_iter:
        order = len(problem.data.shape)
        is_large = len(values) == order and not unrolled and _subspace.pays(problem)
        try:
            values = [*warmed_up(problem, values[:order], drawn, lockstep), *values[order:]]
            # Whoever sets `tol` counts steps on the tensor itself.
            if is_large and problem.modes.proxes and drawn and stopping.negligible:
                values = rehearsed(problem, values, drawn, sketch, stopping, lockstep)
        except KeyboardInterrupt:
            care.append(Interrupted())
        if is_large and not problem.modes.proxes:
            care.append(_subspace.Subspace(sketch if random else None))
        if len(problem.modes.free) > 1 and problem.is_quadratic:
            care.append(Revival(lockstep, ranks))
        if not unrolled and may_exchange(problem):
            care.append(Exchange(lockstep))
    blocks = blocks or blocks_of(problem)
    return run_blocks(problem, values, blocks, stopping, [*lockstep, *care, *observers])
