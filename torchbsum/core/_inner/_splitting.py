"""Forward-backward steps with backtracking, one at a time or accelerated."""

import torch
from torch import Tensor

from ._flat import dot, norm
from ._subproblem import Sample, Subproblem, Watch

MAX_ITERATIONS = 10_000  # ten digits of the value at a condition number of about 10⁶
MAX_TRIALS = 60
# A new step aims at this share of the longest that the measured curvature allows.
MARGIN = 0.9
# Momentum needs a steady step, so there it grows slowly unless it is this far below its limit.
STEADY_GROWTH, FAR_BELOW = 1.05, 1e-6
MAX_GROWTH = 10.0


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
    """FISTA, kept monotone, whose momentum restarts when it leads uphill or out of the domain."""
    best = ahead = problem.start
    running, step, height = problem.running, problem.first_step(), problem.height(best)
    streak, watch = torch.zeros_like(step), Watch(problem)
    for _ in range(max_iterations):
        trial, step, room = backtrack(problem, ahead, step, running)
        trial_height = problem.height(trial)
        better = running & (trial_height <= height + problem.noise(height))
        pull, move = trial.x - ahead.x, trial.x - best.x
        best, height = trial.where(better, best), trial_height.where(better, height)
        stuck = (streak == 0) & ~(better & move.any(-1))
        running = running & ~stuck & watch.goes_on(best.x, move, height, norm(pull) / step)
        if not running.any():
            break
        step = step * torch.maximum(
            (MARGIN * room).clamp(1, STEADY_GROWTH), (FAR_BELOW * room).clamp(max=MAX_GROWTH)
        )
        streak = (streak + 1) * (better & (dot(pull / step[..., None], move) >= 0))
        momentum = streak / (streak + 3)
        ahead = problem.sample(problem.prox(best.x + momentum[..., None] * move, 0.0), running)
        streak = streak * ~ahead.value.isnan()
        ahead = ahead.where(streak > 0, best)
    return best
