"""The rank that a scan speaks for, and why. `benchmarks/ranks.py` measures the rule."""

import math
import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

ELBOW = 4  # how many times more than any later component the last one before an elbow gains
ABOVE_NOISE = 1.5  # how many times more than noise a trusted component gains
UNEVEN = 6  # times as much as white noise, at most, was gained by the uneven noise of low counts
FAINT = 0.01  # of the most that a component explains. Scatter in spectra explained under 0.002.
LEAST_AGREEMENT = 0.9
CONSISTENT = 50
EXACT = 1e-5  # errors below this differ by tolerances and rounding


class Evidence(NamedTuple):
    """One row of a scan. What was not measured is NaN."""

    rank: int
    error: float
    unseen: float
    agreement: float
    core_consistency: float
    degenerate: bool
    erased: bool = False
    """Whether so many components are zero that the scan's previous rank could hold the fit."""


def gain_from_noise(shape: Sequence[int]) -> float:
    """The most that a component of white noise takes off the logarithm of the error.

    The best rank-one fit to such a tensor has a norm of at most Σ √length standard deviations.
    """
    return sum(map(math.sqrt, shape)) ** 2 / math.prod(shape) / 2


def suggestion(rows: Sequence[Evidence], noise: float = 0.0) -> tuple[int, str]:
    """The sharpest elbow of the error, or the highest rank that can be trusted if that is higher.

    The first rank is no elbow: on data with a mean, its one component always gains most.

    Args:
        noise: What a component gains by fitting white noise. Unless held-out entries can tell,
            gains that level off not far above it are taken for those of the data's own noise.
    """
    gains = [math.inf, *map(_gain, rows, rows[1:])]
    level = statistics.median(gain for gain in gains if gain <= ABOVE_NOISE * min(gains))
    if math.isnan(rows[0].unseen) and noise < level < UNEVEN * noise:
        noise = level
    sharpness = {
        k: gains[k] / max(*gains[k + 1 :], noise, EXACT)
        for k in range(1, len(rows) - 1)
        if not (rows[k].degenerate or rows[k].erased or rows[k].unseen > rows[k - 1].unseen)
    }
    elbows = [k for k in sharpness if sharpness[k] >= ELBOW]
    elbow = max(elbows, key=sharpness.__getitem__, default=None)
    objections = [_objection(rows, k, gains, noise) for k in range(len(rows))]
    k = max((k for k, objection in enumerate(objections) if objection is None), default=-1)
    if elbow is not None and elbow >= k:
        return rows[elbow].rank, (
            f"the error levels off there: the last component lowers it by {_share(gains[elbow])}, "
            f"and no later one by more than {_share(max(gains[elbow + 1 :]))}"
        )
    if k < 0:
        return rows[0].rank, f"it is the lowest, and none can be trusted: there {objections[0]}"
    checked = " and whose starts agree" * (rows[k].agreement >= LEAST_AGREEMENT)
    reason = f"it is the highest that still lowers the error{checked}"
    if k + 1 == len(rows):
        return rows[k].rank, f"{reason}; scan higher ranks too"
    return rows[k].rank, f"{reason}; at rank {rows[k + 1].rank} {objections[k + 1]}"


def _gain(lower: Evidence, higher: Evidence) -> float:
    """The fall in the logarithm of the error, for each added component."""
    ratio = max(lower.error, EXACT) / max(higher.error, EXACT)
    return max(0.0, math.log(ratio)) / (higher.rank - lower.rank)


def _objection(rows: Sequence[Evidence], k: int, gains: list[float], noise: float) -> str | None:
    row, gain = rows[k], gains[k]
    if row.degenerate:
        return "the fit is degenerate"
    if row.erased:
        return f"no more than {rows[k - 1].rank} of the components are above zero"
    if gain <= ABOVE_NOISE * noise:
        return f"a component gains only {_share(gain)}, and noise alone gives {_share(noise)}"
    explained = [(a.error**2 - b.error**2) / (b.rank - a.rank) for a, b in pairwise(rows)]
    if k and explained[k - 1] < FAINT * max(explained):
        return f"a component explains under {FAINT:.0%} of what another does"
    if any(row.unseen > lower.unseen for lower in rows[:k]):
        return "the held-out error is above a lower rank's"
    later = max(gains[k + 1 :], default=math.inf)
    if later <= ABOVE_NOISE * noise and gain >= ABOVE_NOISE * later:
        return None  # the last component above the noise is hard to find, and to tell from it
    if row.agreement < LEAST_AGREEMENT:
        return f"the starts disagree ({row.agreement:.2f})"
    # With nearly collinear factors it is negative from rank 2 on, and then says nothing.
    was_consistent = any(r.rank > 1 and r.core_consistency >= CONSISTENT for r in rows[:k])
    if was_consistent and row.core_consistency < 0:
        return "the core consistency has fallen below 0"
    return None


def _share(gain: float) -> str:
    return f"{-math.expm1(-gain):.1%}"
