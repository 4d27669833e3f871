"""The default method's bound, with a ridge wherever least squares would run away.

Real data often have no best fit: components grow and cancel, or the model grows where nothing
was observed. Each ridge below is exactly 0 until there is evidence of that, so a well-posed fit
is the least-squares one, unless a component lies mostly on missing entries. Each is in proportion
to the loss, so an exact fit is never disturbed.

A step under a ridge is undone if it raises the objective, so the ridge steers the fit and the
error still never rises.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core._batch import real_product
from ..core._iterate import Evaluation, Iterate
from ..core._protocol import Block, Sweep, Update
from ._bound import Effort, FactorBound
from ._methods import for_each_system
from ._problem import LeastSquares
from ._solvers import curvature

# Components may be this many times larger than their sum, in squared norms, at no cost. Well-posed
# fits of real data have come to 3.6. Each may also be that much larger than its observed part says.
FREE_CANCELLATION = 4.0
ONSET = 8  # with this power, the ridge is nearly whole once they are a tenth larger still
# A row is ill determined where some direction is observed this many times less than is its share.
# Entries that are missing at random, a dozen or more to an unknown, stay below it.
FREE_AMPLIFICATION = 2.0
# All rows are, where the noise that the parameters take up exceeds this share of the data.
FREE_OVERFIT = 0.01


class Levels(NamedTuple):
    """Each member's ridges (M, R or 1, 1), as multiples of the curvature of a typical row."""

    everywhere: Tensor
    ill_determined: Tensor
    """For the rows that the observed entries do not pin down."""


class RidgedBound(FactorBound):
    """`FactorBound` plus Σᵣ μ ‖component r‖², with the norms taken over all entries.

    With s the sum of those squared norms and t = s / (FREE_CANCELLATION · ‖x̂‖²), μ rises from 0
    at t = 1 to `ridge` · loss · √t / s. That is the slope of a penalty which grows only as √s, so
    components still grow wherever the loss really falls with them.

    Where entries are missing, an ill-determined row also gets the ridge of a Gaussian prior of the
    components' own size, with the loss as the noise, in place of its proximal term. As the noise
    goes to 0, that gives the row of least norm. A component that lies mostly on missing entries
    gets that of a prior of the size of its observed part, lest it grow into a spike there.
    """

    def __init__(self, update: Update, effort: Effort | None = None) -> None:
        super().__init__(update, effort)
        if self.problem.by_row:
            self._with_equations_by_row()
        else:
            self._with_shared_equations()

    def _with_shared_equations(self) -> None:
        if self.problem.ridge and self.update.sweep.start.step > 0:
            levels = self.update.sweep.once("ridge", self._levels, self.equations.gram)
            self.diagonal = self.weights.addcmul(levels.everywhere, self.curvature)

    def _with_equations_by_row(self) -> None:
        gram = self.equations.gram
        typical = self.problem.typical_gram(self.update.at, self.mode)
        levels = self.update.sweep.once("ridge", self._levels, typical)
        least = torch.finfo(self.problem.real).eps ** 0.5
        weight = self.equations.row_weight
        ill = _ill_determined(gram if weight is None else gram / weight, typical, least)
        everywhere, for_ill, scale = (
            for_each_system(x, len(gram))
            for x in (levels.everywhere, levels.ill_determined, curvature(typical))
        )
        for_ill = for_ill + (least if weight is None else least * weight)
        offset, _ = self.problem.damping.least
        self.weights = torch.lerp(self.weights, offset, ill)
        self.diagonal = self.weights + (everywhere + ill * for_ill) * scale
        self.mark(ill.view(len(typical), -1).any(1) & (levels.ill_determined.flatten() > 0))

    def _levels(self, gram: Tensor) -> Levels:
        """From a Gram matrix (M, R, R) of the other factors that is on the scale of the loss."""
        problem = self.problem
        overlaps = gram * _gram(self.y)  # of the components with each other
        model, sizes = _model_and_sizes(overlaps)
        loss = problem.evaluation(self.update.sweep.start).loss.view(-1, 1, 1)
        if not problem.by_row:
            everywhere = (problem.ridge * _slope(model, sizes) * loss / sizes).nan_to_num(0, 0, 0)
            self.mark(everywhere)
            return Levels(everywhere, everywhere)

        # A scan pads its lower ranks with zero columns, which are no parameters.
        rank = (curvature(overlaps) > 0).sum(1, keepdim=True)
        unit, largest, per_component, clumping = problem.sampling(len(gram))
        prior = rank * per_component * (problem.ridge > 0)
        noise = torch.minimum(loss, unit)
        overfit = (prior * noise / (FREE_OVERFIT * unit) - 1).clamp(0, 1)
        # The errors along a fibre are alike, so its entries count for less than independent ones.
        cautious = prior * clumping
        growth = (problem.ridge + cautious) * _slope(torch.minimum(model, largest), sizes)
        everywhere, ill_determined = (
            (level * noise / sizes).nan_to_num(0, 0, 0)
            for level in (growth + prior * overfit, cautious - prior * overfit)
        )
        if self.equations.row_weight is None:  # weights may well be low just where a component is
            seen = observed_sizes(self.equations.gram, self.y)
            # Autograd cannot pass a dead component's 0 / 0.
            seen, each = (size.where(seen > 0, 1) for size in (seen, curvature(overlaps)))
            level = prior / rank * _slope(seen, each).square()
            everywhere = everywhere + (level * noise / each).nan_to_num(0, 0, 0)
        self.mark(everywhere.any(1))
        return Levels(everywhere, ill_determined)

    def mark(self, at_work: Tensor) -> None:
        self.update.sweep.try_only(at_work.bool().view(self.y.shape[:-2]))


def _gram(factor: Tensor) -> Tensor:
    matrix = factor if factor.ndim == 3 else factor.flatten(0, 1)
    return torch.bmm(matrix.mH, matrix)


def observed_sizes(gram: Tensor, factor: Tensor) -> Tensor:
    """(M, R, 1): the components' squared norms on the observed entries, from the rows' `gram`."""
    rows = factor.flatten(0, -3)
    return (curvature(gram).view(rows.shape) * real_product(rows, rows)).sum(1).unsqueeze(2)


def _model_and_sizes(overlaps: Tensor) -> tuple[Tensor, Tensor]:
    """(M, 1, 1): ‖x̂‖², and the sum of the components' squared norms."""
    return overlaps.real.sum((1, 2), keepdim=True), curvature(overlaps).sum(1, keepdim=True)


def _slope(model: Tensor, sizes: Tensor) -> Tensor:
    """0 for t ≤ 1, and soon √t."""
    inverse = (FREE_CANCELLATION * model / sizes).clamp(max=1)
    return inverse.rsqrt() * (1 - inverse**ONSET)


def _ill_determined(gram: Tensor, typical: Tensor, least: float) -> Tensor:
    """(M·I, 1, 1), from 0 to 1: how far each row's Cholesky pivots fall short of typical ones."""
    tiny = torch.finfo(gram.dtype).tiny / torch.finfo(gram.dtype).eps
    floor = (least * curvature(typical) + tiny)[..., 0].diag_embed()
    own, usual = (
        curvature(torch.linalg.cholesky_ex(matrix).L)
        for matrix in (gram + for_each_system(floor, len(gram)), typical + floor)
    )
    amplification = (for_each_system(usual, len(gram)) / own).amax(1, keepdim=True).square()
    return (amplification / FREE_AMPLIFICATION - 1).nan_to_num(1).clamp(0, 1)


def at_work(problem: LeastSquares, values: Sequence[Tensor], loss: Tensor) -> Tensor:
    """Which members a ridge acts on, at these values of this loss."""
    idle = torch.zeros_like(loss, dtype=torch.bool)
    if not problem.is_guarded:
        return idle
    at = Iterate(values, 1, Evaluation(loss, problem.error(loss)))
    sweep = Sweep(problem, at, {})
    if not problem.by_row:
        first, *_ = problem.modes.free  # whole Gram matrices tell, without a pass over the tensor
        overlaps = problem.whole_gram(at, first) * _gram(values[first])
        return _slope(*_model_and_sizes(overlaps)).view_as(loss) > 0
    bound = RidgedBound if problem.bounds is None else problem.bounds[1]
    for mode in problem.modes.free:
        bound(Update(sweep, Block.of(mode, bound), at))
    return idle if sweep.tentative is None else sweep.tentative
