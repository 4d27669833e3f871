"""The MTTKRP of a dense array, by a plan of shared partial contractions."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._factors import Factors, khatri_rao
from ._interface import Workload
from ._plan import Axes, Pass, Plan, halves, keeping_all, panels, plan, size
from ._slabs import COPIES_PER_READ, MAX_VIEW_BYTES, VIEW_SLAB_BYTES, Slabs, boxes, copy_bytes

Columns = Callable[[int], Tensor]
"""Gives the (B, W, I) columns that a mode is contracted with."""

# Below this size the allocator reuses memory by itself; above it, fresh pages cost time.
REUSED_BYTES = 2**20


def plan_for(slabs: Slabs, modes: Sequence[int], work: Workload, width: int, room: int) -> Plan:
    """The plan for `slabs`, whose axis k + 1 is mode `modes[k]`, if `room` bytes may be kept."""
    itemsize, limit = slabs.dtype.itemsize, work.limit
    view = MAX_VIEW_BYTES if slabs.converted_bytes <= MAX_VIEW_BYTES else VIEW_SLAB_BYTES
    if slabs.is_view:
        slab, free = view, limit
    elif slabs.converted_bytes <= room:
        slab, free = view, limit - slabs.converted_bytes
    else:
        slab = copy_bytes(limit, slabs.device, width)
        free = limit - COPIES_PER_READ * slab
    shape = (work.tensors, *slabs.shape[1:])
    order = tuple(modes.index(mode) + 1 for mode in work.modes)
    slab = min(slab // itemsize, math.prod(shape))
    chosen = plan(shape, order, width, work.carry, slab, free // itemsize)
    return keeping_all(chosen, shape, width, free // itemsize) if work.greedy else chosen


class Tree:
    """Carries out a plan."""

    def __init__(self, name: str, slabs: Slabs, modes: Sequence[int], chosen: Plan) -> None:
        self.name = name
        self.slabs = slabs
        self.shape = slabs.shape
        self.modes = (-1, *modes)
        """The mode of each axis."""
        self.passes = passes = chosen.passes
        self.keeps_all = chosen.keeps_all
        self.routes = [
            {
                self.modes[axis]: (passes.index(p), self._branches(p, axis))
                for axis, p in sweep.items()
            }
            for sweep in chosen.sweeps
        ]
        results = [self.shape[0] * size(p.outer + p.inner, self.shape) * p.shared for p in passes]
        self.buffers = (
            list(enumerate(results)) if self.keeps_all else [(0, max(results))] * len(passes)
        )
        """For each pass, which buffer takes its result, and that buffer's entries per column."""
        self.views = [
            _as_matrices(slabs.read(tuple(slice(None) for _ in self.shape)), p)
            if slabs.is_view and p.slab == self.shape
            else None
            for p in passes
        ]

    def mttkrp(self, factors: Factors, columns: Columns, mode: int) -> Tensor:
        """(B·W, 1, I): the array contracted with `columns` along every mode but one."""
        number, branches = self.routes[factors.sweep % len(self.routes)][mode]
        chosen = self.passes[number]
        if not chosen.shared:
            return self._by_slabs(chosen, columns, branches, None)
        return self._node(factors, columns, number, branches)

    def _branches(self, chosen: Pass, axis: int) -> list[tuple[Axes, Axes]]:
        """The way from a pass's result down to one axis, as pairs (kept axes, summed axes)."""
        left, right, way = chosen.outer, chosen.inner, []
        while left or len(right) > 1:
            left, right = (left, right) if left else halves(right, self.shape)
            way.append((left, right) if axis in left else (right, left))
            left, right = (), way[-1][0]
        return way

    def _node(
        self, factors: Factors, columns: Columns, number: int, way: list[tuple[Axes, Axes]]
    ) -> Tensor:
        chosen = self.passes[number]
        kept = way[-1][0] if way else chosen.outer + chosen.inner

        def compute() -> Tensor:
            if not way:
                return self._root(factors, columns, number)
            parent = self._node(factors, columns, number, way[:-1])
            return _contract(parent, *way[-1], [columns(self.modes[a]) for a in way[-1][1]])

        used = (self.modes[axis] for axis in range(1, len(self.shape)) if axis not in kept)
        return factors.remember((self.name, number, kept if way else ()), used, compute)

    def _root(self, factors: Factors, columns: Columns, number: int) -> Tensor:
        """(B·W, outer, inner): the result of a pass."""
        chosen, view = self.passes[number], self.views[number]
        for other in () if self.keeps_all else range(len(self.passes)):
            factors.memo.drop((self.name, other, ()))
        rows = [columns(self.modes[axis]) for axis in chosen.summed]
        width, out, (slot, entries) = rows[0].shape[1], None, self.buffers[number]
        large = width * entries * self.slabs.dtype.itemsize > REUSED_BYTES
        if large and factors.memo.in_use and len(chosen.outer + chosen.inner) > 1:
            buffer = factors.remember(
                (self.name, "buffer", slot), (), lambda: rows[0].new_empty(width * entries)
            )
            inner = size(chosen.inner, self.shape)
            count = self.shape[0] * size(chosen.outer, self.shape)
            out = buffer[: count * width * inner].view(count, width, inner)
        if view is None:
            return self._by_slabs(chosen, columns, None, out)
        return _gemm(view, rows, chosen, out)

    def _by_slabs(
        self,
        chosen: Pass,
        columns: Columns,
        way: list[tuple[Axes, Axes]] | None,
        out: Tensor | None,
    ) -> Tensor:
        """Sum a pass over the slabs, each first taken down `way` if that is given."""
        outer, inner = (chosen.outer, chosen.inner) if not way else ((), way[-1][0])
        whole = {
            a: columns(self.modes[a]) for a in range(1, len(self.shape)) if a not in outer + inner
        }
        like = whole[chosen.summed[0]]
        width = like.shape[1]

        def layout(lengths: Sequence[int]) -> list[int]:
            return [lengths[0], *(lengths[a] for a in outer), width, *(lengths[a] for a in inner)]

        total = (
            like.new_zeros(layout(self.shape))
            if out is None
            else out.zero_().view(layout(self.shape))
        )
        for box in boxes(self.shape, chosen.slab):
            slab = self.slabs.read(box)
            rows = {axis: matrix[box[0], :, box[axis]] for axis, matrix in whole.items()}
            part = _gemm(_as_matrices(slab, chosen), [rows[a] for a in chosen.summed], chosen, None)
            for kept, summed in way or ():
                part = _contract(part, kept, summed, [rows[axis] for axis in summed])
            where = (box[0], *(box[a] for a in outer), slice(None), *(box[a] for a in inner))
            total[where].add_((part.transpose(0, 1) if outer else part).view(layout(slab.shape)))
        total = total.view(-1, width, size(inner, self.shape))
        return total.transpose(0, 1) if outer else total.view(-1, 1, total.shape[-1])


def _as_matrices(slab: Tensor, chosen: Pass) -> Tensor:
    """View a contiguous slab as (B or outer, summed, inner)."""
    summed, outer, inner = chosen.summed, chosen.outer, chosen.inner
    lengths = tuple(slab.shape)
    depth, columns = size(summed, lengths), size(inner, lengths)
    if inner[0] < summed[0]:
        return slab.view(-1, columns, depth).mT
    if outer and outer[0] > summed[0]:
        return slab.view(depth, -1, columns).transpose(0, 1)
    return slab.view(-1, depth, columns)


def _gemm(matrices: Tensor, rows: Sequence[Tensor], chosen: Pass, out: Tensor | None) -> Tensor:
    """(B·W, outer, inner). Products laid out (W, long) run much faster than (long, W)."""
    product = khatri_rao(rows)
    count, depth, columns = matrices.shape
    if chosen.outer:
        return torch.bmm(product.expand(count, -1, -1), matrices, out=out).transpose(0, 1)
    if count > 1 or (cuts := panels(product.shape[1], depth, columns)) == 1:
        return torch.bmm(product, matrices, out=out).view(-1, 1, columns)
    parts = matrices.view(depth, cuts, -1).transpose(0, 1)
    return torch.bmm(product.expand(cuts, -1, -1), parts).transpose(0, 1).reshape(-1, 1, columns)


def _contract(node: Tensor, kept: Axes, summed: Axes, rows: Sequence[Tensor]) -> Tensor:
    """Sum a node (B·W, ·, ·) over some of its axes, each column with its own vector."""
    vectors = khatri_rao(rows)
    count, depth = node.shape[0], vectors.shape[-1]
    node = node.view(count, depth, -1) if summed < kept else node.view(count, -1, depth).mT
    return torch.bmm(vectors.reshape(count, 1, depth), node)
