"""The rank that a scan speaks for, and why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

LEAST_GAIN = 0.02  # in the logarithm of the error, for each added component
ELBOW = 4  # how many times more than any later component the last one before an elbow gains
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


def suggestion(rows: Sequence[Evidence]) -> tuple[int, str]:
    """The last clear elbow of the error, or else the highest rank that can be trusted.

    The first rank is no elbow: on data with a mean, its one component always gains most.
    """
    gains = [math.inf, *map(_gain, rows, rows[1:])]
    objections = [_objection(rows, k, gain) for k, gain in enumerate(gains)]
    for k in reversed(range(1, len(rows) - 1)):
        later = max(gains[k + 1 :])
        is_sound = not (rows[k].degenerate or rows[k].unseen > rows[k - 1].unseen)
        if is_sound and gains[k] >= max(ELBOW * later, LEAST_GAIN):
            return rows[k].rank, (
                f"the error levels off there: the last component lowers it by {_share(gains[k])}, "
                f"and no later one by more than {_share(later)}"
            )
    trusted = [k for k, objection in enumerate(objections) if objection is None]
    if not trusted:
        return rows[0].rank, f"it is the lowest, and none can be trusted: there {objections[0]}"
    k = trusted[-1]
    checked = "" if math.isnan(rows[k].agreement) else " and whose starts agree"
    reason = f"it is the highest that still lowers the error{checked}"
    if k + 1 == len(rows):
        return rows[k].rank, f"{reason}; scan higher ranks too"
    return rows[k].rank, f"{reason}; at rank {rows[k + 1].rank} {objections[k + 1]}"


def _gain(lower: Evidence, higher: Evidence) -> float:
    ratio = max(lower.error, EXACT) / max(higher.error, EXACT)
    return max(0.0, math.log(ratio)) / (higher.rank - lower.rank)


def _objection(rows: Sequence[Evidence], k: int, gain: float) -> str | None:
    row = rows[k]
    if row.degenerate:
        return "the fit is degenerate"
    if gain < LEAST_GAIN:
        return f"a component gains only {_share(gain)}"
    if any(row.unseen > lower.unseen for lower in rows[:k]):
        return "the held-out error is above a lower rank's"
    if row.agreement < LEAST_AGREEMENT:
        return f"the starts disagree ({row.agreement:.2f})"
    # With nearly collinear factors it is negative from rank 2 on, and then says nothing.
    was_consistent = any(r.rank > 1 and r.core_consistency >= CONSISTENT for r in rows[:k])
    if was_consistent and row.core_consistency < 0:
        return "the core consistency has fallen below 0"
    return None


def _share(gain: float) -> str:
    return f"{-math.expm1(-gain):.1%}"
