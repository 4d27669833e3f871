"""Choosing which contractions serve which modes, from the shape alone.

A pass contracts a run of neighbouring axes with the factors, in one GEMM on a view of the tensor.
Its result serves every later mode until a contracted factor moves. So two passes serve a sweep
(a dimension tree), and where the last pass can also serve the next sweep, N/(N−1) do (the
multi-sweep tree of Ma and Solomonik, arXiv:2010.12056). The plan is the cheapest sequence of
passes that keeps to the memory limit.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ._factors import balanced_cut
from ._slabs import extent

Axes = tuple[int, ...]

# Costs, in multiply-adds of a well-shaped GEMM. They rank plans, so rough values do.
READ = 12  # streaming an entry of the tensor
LONE_PRODUCT = 12  # threads share one thin product badly, and a batch of them well
TRAFFIC = 16  # writing or reading an entry of an intermediate
SHORT_ROWS = 24  # a GEMM with n columns runs at n / (n + SHORT_ROWS) of full speed
SHORT_SUMS = 8  # and likewise in the length of its sums
CALL = 200_000  # dispatching one operation
PANEL = 4_000  # starting one product of a batch
LONG_ROWS = 1024  # beyond this many columns a panel leaves the cache
LONG_ROWS_SLOWDOWN = 1.2
THIN = 16  # a result this much smaller than the operand is cheap to piece together from panels
LARGE_PRODUCT = 2**20  # entries; a smaller operand is in the cache
PANEL_COLUMNS = sorted(range(100, 800), key=lambda columns: abs(columns - 250))
MAX_PERIOD = 3  # sweeps; beyond order 4 a longer period saves little
MIN_SLAB = 2**10  # entries


class Pass(NamedTuple):
    """Contract `summed`, as a batch over `outer` of products (W, summed) · (summed, inner)."""

    summed: Axes
    outer: Axes
    inner: Axes
    slab: tuple[int, ...]
    """The shape of the pieces that are read, B included."""
    shared: bool
    """Whether the result is kept. If not, each slab's is reduced at once to the mode in hand."""


class Plan(NamedTuple):
    sweeps: tuple[dict[int, Pass], ...]
    """For each sweep of the period, the pass that serves each axis."""
    cost: float
    """Per sweep; infinite if the plan exceeds the limit."""
    keeps_all: bool = False
    """Whether the results of all passes are kept side by side, or only the last."""

    @property
    def passes(self) -> list[Pass]:
        return list(dict.fromkeys(p for sweep in self.sweeps for p in sweep.values()))


def split(axes: Axes, lengths: tuple[int, ...]) -> tuple[Axes, Axes]:
    """Two runs of axes whose sizes are as near as they can be."""
    cut = balanced_cut([lengths[axis] for axis in axes])
    return axes[:cut], axes[cut:]


def size(axes: Axes, lengths: tuple[int, ...]) -> int:
    """Axes count from 1, since B is axis 0."""
    return math.prod([lengths[axis] for axis in axes])


def panels(width: int, depth: int, columns: int) -> int:
    """Into how many equal runs of columns to cut a lone product (W, depth) · (depth, columns)."""
    if depth < THIN * width or depth * columns < LARGE_PRODUCT:
        return 1
    return next((columns // n for n in PANEL_COLUMNS if n < columns and columns % n == 0), 1)


@lru_cache(maxsize=1024)
def plan(
    shape: tuple[int, ...], order: Axes, width: int, carry: bool, slab: int, room: int
) -> Plan:
    """The cheapest plan for sweeps that visit the axes in `order`.

    Args:
        shape: (B, *axes).
        slab: The most entries to read at once.
        room: The most entries that intermediates may have.
    """
    options: dict[tuple[Axes, bool], tuple[float, Pass]] = {}
    for candidate in _passes(shape, slab, width, room):
        cost = _cost(candidate, shape, width)
        if candidate.shared and not set(candidate.summed) & set(order):
            cost /= 100  # only fixed factors go into it, so it is computed once
        key = (candidate.summed, candidate.shared)
        if key not in options or cost < options[key][0]:
            options[key] = (cost, candidate)
    periods = range(1, MAX_PERIOD + 1 if carry and len(order) > 2 else 2)
    best = min(
        (_cheapest(order, period, list(options.values())) for period in periods),
        key=lambda found: round(found.cost),
    )
    if best.sweeps:
        return _beside_buffer(best, shape, width, room)
    return Plan(plan(shape, order, width, carry, slab, 2 * max(room, 1)).sweeps, math.inf)


def keeping_all(chosen: Plan, shape: tuple[int, ...], width: int, room: int) -> Plan:
    return chosen._replace(keeps_all=sum(_entries(p, shape, width) for p in chosen.passes) <= room)


def _beside_buffer(chosen: Plan, shape: tuple[int, ...], width: int, room: int) -> Plan:
    """The buffer of the largest result outlives its pass, so the other passes have less room."""
    passes = chosen.passes
    results = {p: width * shape[0] * size(p.outer + p.inner, shape) * p.shared for p in passes}
    fitted = {}
    for p, result in results.items():
        left = room - max(results.values()) + result * (len(p.outer + p.inner) > 1)
        smaller = [p._replace(slab=piece) for piece in _extents(shape, math.prod(p.slab))[1:]]
        fitting = (q for q in (p, *smaller) if _entries(q, shape, width) <= left)
        fitted[p] = next(fitting, p)
    sweeps = tuple({axis: fitted[p] for axis, p in sweep.items()} for sweep in chosen.sweeps)
    return Plan(sweeps, chosen.cost)


def _extents(shape: tuple[int, ...], slab: int) -> list[tuple[int, ...]]:
    """Shapes of slabs, from this many entries down."""
    extents = [extent(shape, slab)]
    while math.prod(extents[-1]) > MIN_SLAB:
        extents.append(extent(shape, math.prod(extents[-1]) // 4))
    return extents


def _cheapest(order: Axes, period: int, options: list[tuple[float, Pass]]) -> Plan:
    """Dynamic programming from the last update of the period back to the first."""
    visits = order * period
    best: list[tuple[float, tuple[Pass, ...]]] = [(math.inf, ()) for _ in visits]
    best.append((0.0, ()))
    for start in reversed(range(len(visits))):
        for cost, candidate in options:
            reach = len(visits) if candidate.shared else start + 1
            for end in range(start + 1, reach + 1):
                if visits[end - 1] in candidate.summed:
                    break
                if cost + best[end][0] < best[start][0]:
                    best[start] = (cost + best[end][0], (candidate,) * (end - start) + best[end][1])
    total, passes = best[0]
    if not passes:
        return Plan((), 2.0**1000)
    count = len(order)
    sweeps = (dict(zip(order, passes[k * count :], strict=False)) for k in range(period))
    return Plan(tuple(sweeps), total / period)


def _passes(shape: tuple[int, ...], slab: int, width: int, room: int) -> Iterator[Pass]:
    """Every pass that GEMM can take from a view, each with the largest slab that fits."""
    axes = tuple(range(1, len(shape)))
    extents = _extents(shape, slab)
    for start in range(len(axes)):
        for stop in range(start + 1, len(axes) + (start > 0)):
            before = axes[:start]
            summed = axes[start:stop]
            after = axes[stop:]
            kept = before + after
            splits: list[tuple[Axes, Axes]]
            if shape[0] > 1:  # the one batch axis of a GEMM is taken by B
                splits = [] if before and after else [((), kept)]
            elif before and after:
                splits = [(before, after)]
            else:
                splits = [(kept[:cut], kept[cut:]) for cut in range(len(kept))]
            for outer, inner in splits:
                for shared in (True, False):
                    fitting = (Pass(summed, outer, inner, piece, shared) for piece in extents)
                    found = next((p for p in fitting if _entries(p, shape, width) <= room), None)
                    if found is not None:
                        yield found


def _panels(candidate: Pass, width: int) -> int:
    summed, outer, inner, slab, _ = candidate
    return 1 if outer or slab[0] > 1 else panels(width, size(summed, slab), size(inner, slab))


def _entries(candidate: Pass, shape: tuple[int, ...], width: int) -> int:
    """The most entries that a pass holds at once."""
    summed, outer, inner, slab, shared = candidate
    kept = outer + inner
    held = 2 * slab[0] * size(summed, slab)
    if _panels(candidate, width) > 1:
        held += size(kept, slab)
    if slab != shape or not shared:
        held += 2 * slab[0] * size(kept, slab)
    if shared:
        branches = (outer, inner) if outer else split(inner, shape) if len(inner) > 1 else ()
        held += shape[0] * (size(kept, shape) + 2 * sum(size(axes, shape) for axes in branches))
    return width * held


def _cost(candidate: Pass, shape: tuple[int, ...], width: int) -> float:
    summed, outer, inner, slab, _ = candidate
    columns = size(inner, slab)
    depth = size(summed, slab)
    slabs = math.prod([-(-whole // part) for whole, part in zip(shape, slab, strict=True)])
    gemm = width * (1 + SHORT_ROWS / columns + SHORT_SUMS / depth) + READ
    if (cuts := _panels(candidate, width)) * slab[0] * size(outer, slab) == 1:
        gemm += LONE_PRODUCT
    if columns // cuts > LONG_ROWS:
        gemm *= LONG_ROWS_SLOWDOWN
    moved = 3 * size(outer + inner, slab) + (3 * depth if len(summed) > 1 else 0)
    calls = 4 + 3 * len(summed)
    if slabs > 1:
        moved += 2 * size(outer + inner, slab)
        calls += 12
    per_slab = slab[0] * (TRAFFIC * width * moved + PANEL * size(outer, slab)) + CALL * calls
    branches = width * sum(size(axes, shape) for axes in (outer, inner) if len(axes) > 1)
    return math.prod(shape) * gemm + slabs * per_slab + 3 * TRAFFIC * branches * bool(outer)
