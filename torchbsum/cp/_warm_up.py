"""Making drawn starts safe for the default method, where entries are missing or constrained."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from .._tensor._projected import Projected
from ..core._run._loop import Observer
from ..core._run._stopping import Stopping
from ..prox._base import constraint_of
from . import _bases, _scarce
from ._problem import LeastSquares
from ._run import blocks_of, by_waves, run_blocks
from ._scaling import balanced, turned_to_data

UNPENALISED_SWEEPS = 10


def warmed_up(
    problem: LeastSquares, factors: Sequence[Tensor], starts: range, lockstep: Sequence[Observer]
) -> list[Tensor]:
    """These starts, moved to where their first steps can do no lasting harm.

    Args:
        lockstep: The observers that every run needs, if other processes take part in it.
    """
    modes = problem.modes
    factors = list(factors)
    if not starts or len(modes.free) == 1:
        return factors
    if _scarce.is_scarce(problem) and len(modes.unconstrained) == len(factors):
        factors = _scarce.prepared(problem, factors, starts, lockstep)
    if modes.proxes and modes.unconstrained:
        factors = by_waves(turned_to_data, problem, factors, factors, starts)
    if modes.penalised:
        factors = by_waves(partial(_unpenalised, lockstep), problem, factors, factors, starts)
    return factors


def rehearsed(
    problem: LeastSquares,
    factors: Sequence[Tensor],
    starts: range,
    sketch: _bases.Sketch,
    stopping: Stopping,
    lockstep: Sequence[Observer],
) -> list[Tensor]:
    """These starts, fitted to a sketch of the tensor.

    Constrained factors leave any subspace, so their errors there are not the true ones, and those
    sweeps can only prepare a start.
    """
    data = problem.data
    bases = sketch.bases(data, factors[0].shape[-1])
    projected = Projected(data, bases, data.project(bases))

    def fitted(part: LeastSquares, values: Sequence[Tensor]) -> Sequence[Tensor]:
        small = part.changed(projected)
        return (
            run_blocks(small, values, blocks_of(small), stopping, lockstep).uninterrupted().values
        )

    return by_waves(fitted, problem, factors, factors, starts)


def _unpenalised(
    lockstep: Sequence[Observer], problem: LeastSquares, factors: Sequence[Tensor]
) -> list[Tensor]:
    """Some sweeps under the constraints alone.

    A random component explains so little that a penalty would erase it, for good, in one step.
    """
    blocks = [
        block._replace(proxes=tuple(map(constraint_of, block.proxes)))
        for block in blocks_of(problem)
    ]
    stopping = Stopping(UNPENALISED_SWEEPS, tol=0)
    end = run_blocks(problem, factors, blocks, stopping, lockstep).uninterrupted()
    modes = problem.modes
    return balanced(end.values, [mode for mode in modes.free if mode not in modes.bounded])
