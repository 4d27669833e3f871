"""Minimising a smooth function plus a penalty, by forward-backward steps with backtracking."""

import torch
from torch import Tensor

from .._batch import Values, choose
from .._protocol import Update
from ._flat import dot, norm
from ._lbfgs import InverseHessian, lbfgs
from ._subproblem import Convergence, Sample, Smooth, Subproblem

MAX_ITERATIONS = 2000
MAX_TRIALS = 60
# A new step aims at this share of the longest that the measured curvature allows.
MARGIN = 0.9
# Extrapolation needs a steady step, so there it grows slowly unless it is this far below its limit.
STEADY_GROWTH = 1.05
FAR_BELOW = 1e-6
MAX_GROWTH = 10.0
# The share of the quasi-Newton move that is taken: how it changes, and where it gives way to 0.
SHARE_FACTOR = 4.0
LEAST_SHARE = 1e-3
RESTART = 0.25


def solve(update: Update, smooth: Smooth) -> Values:
    """Minimise `smooth` plus the block's penalty, for each member that has not stopped.

    No member ends higher than it began. One that begins where the function or its gradient is
    not finite, or whose function has no lower bound, gets NaN.
    """
    problem = Subproblem(update, smooth)
    end = accelerated(problem) if update.has_prox else lbfgs(problem)
    end = end.where(problem.objective(end) <= problem.objective(problem.start), problem.start)
    return problem.flat.values(end.x.masked_fill(problem.failed(end)[..., None], torch.nan))


def backtrack(
    problem: Subproblem, at: Sample, step: Tensor, running: Tensor
) -> tuple[Sample, Tensor, Tensor]:
    """Take x = prox(y − t ∇f(y), t) from y = `at`, shortening t from `step` until

        f(x) ≤ f(y) + ⟨∇f(y), x − y⟩ + ‖x − y‖² / 2t.

    Returns x, t, and the room: by what factor t could have been longer, at x's curvature.
    A member that is not running, or for which no step passes, stays at y.
    """
    for _ in range(MAX_TRIALS):
        forward = at.x - step[..., None] * at.gradient
        trial = problem.sample(problem.prox(forward, step), running)
        move = trial.x - at.x
        length = norm(move)
        allowed = length * (length / step) / 2
        # Where rounding hides the excess over the tangent, the trapezoid rule still gives it.
        noise = problem.noise(at.value)
        excess = trial.value - at.value - dot(at.gradient, move)
        hidden = (allowed <= noise) & (excess <= allowed + noise)
        excess = (dot(trial.gradient - at.gradient, move) / 2).where(hidden, excess)
        room = (allowed / excess).where(~(excess <= 0), torch.inf)
        too_long = running & ~(room >= 1)
        if not too_long.any():
            break
        step = torch.where(too_long, step * (MARGIN * room).nan_to_num(0.1).clamp(1e-3, 0.5), step)
    else:
        running = running & ~too_long
        problem.sample(problem.flat.values(trial.x), running)
    return trial.where(running, at), step, room


def accelerated(problem: Subproblem, max_iterations: int = MAX_ITERATIONS) -> Sample:
    """Forward-backward steps, each from a point that L-BFGS extrapolates, and kept monotone.

    A step from y to x has the residual (y − x) / t. While the same constraints hold, that is the
    gradient on their face, so its changes measure the curvature there. A step that ends higher
    is dropped, and the next goes less far, down to a plain one. On an ill-conditioned bound this
    takes far fewer steps than FISTA's momentum does.
    """
    best = ahead = base = problem.start  # `best` is the end of the step from `base`
    running = problem.running
    step = problem.first_step()
    objective = problem.objective(best)
    inverse = InverseHessian(best.x, step)
    progress = Convergence(problem)
    share = torch.zeros_like(step)
    residual = best.gradient
    subgradient = best.gradient
    for _ in range(max_iterations):
        trial, step, room = backtrack(problem, ahead, step, running)
        trial_objective = problem.objective(trial)
        move = trial.x - best.x
        latest = (ahead.x - trial.x) / step[..., None]
        inverse.update(ahead.x - base.x, latest - residual, residual)
        inverse.scale = inverse.scale.fmax(step)

        better = running & (trial_objective <= objective + problem.noise(objective))
        best = trial.where(better, best)
        base = ahead.where(better, base)
        objective, residual, subgradient = choose(
            better,
            (trial_objective, latest, latest - ahead.gradient),
            (objective, residual, subgradient),
        )
        moved = better & move.any(-1)
        goes_on = progress.goes_on(best.x, move, objective, norm(residual))
        running = running & torch.where(moved, goes_on, share > 0)
        if not running.any():
            break

        step = step * (MARGIN * room).clamp(1, STEADY_GROWTH).fmax(
            (FAR_BELOW * room).clamp(max=MAX_GROWTH)
        )
        longer = torch.where(share > 0, share * SHARE_FACTOR, RESTART).clamp(max=1)
        share = torch.where(moved, longer, share / SHARE_FACTOR * (share > LEAST_SHARE))
        target = best.x.lerp(base.x - inverse.times(residual), share[..., None])
        # Shifted by a subgradient, the prox keeps a point of the face and draws others onto it.
        ahead = problem.sample(problem.prox(target + step[..., None] * subgradient, step), running)
        ahead = ahead.where((share > 0) & ~ahead.value.isnan(), best)
    return best
