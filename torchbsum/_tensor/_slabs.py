"""Reading a dense array in pieces, so that it is never converted or copied whole."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._boundary._arrays import Array, as_tensor
from .._boundary._stored import checksum

Box = tuple[slice, ...]

# A converted slab should stay in a CPU's cache, and be enough to occupy a GPU.
# For a product of many columns the cache matters less than the length of the slab's rows and sums.
CPU_COPY_BYTES = (2**21, 2**23)
BYTES_PER_COLUMN = 2**16
GPU_COPY_BYTES = 2**26
MIN_COPY_BYTES = 2**14
# A view costs nothing, but a file is best read front to back even if it exceeds the memory.
MAX_VIEW_BYTES = 2**30
# A larger array goes in slabs of this size. Their products are temporaries, which the heap hoards.
VIEW_SLAB_BYTES = 2**28
# Reading a slab holds its raw values, their conversion, a mask and the masked result at once.
# And glibc's heap grows by about a dozen slabs before it reuses the aligned blocks that were freed.
COPIES_PER_READ = 16

_BITS = {4: torch.int32, 8: torch.int64}


def copy_bytes(limit: int, device: torch.device, width: int = 1) -> int:
    """The size of a converted slab under this memory limit, for a product of `width` columns."""
    least, most = CPU_COPY_BYTES
    on_cpu = min(max(least, width * BYTES_PER_COLUMN), most)
    best = on_cpu if device.type == "cpu" else GPU_COPY_BYTES
    return max(MIN_COPY_BYTES, min(best, limit // (2 * COPIES_PER_READ)))


def extent(shape: Sequence[int], entries: int, whole: int | None = None) -> tuple[int, ...]:
    """The shape of contiguous slabs of about this many entries, not cut along axis `whole`."""
    lengths = list(shape)
    room = max(1, entries // (1 if whole is None else shape[whole]))
    for axis in reversed(range(len(shape))):
        if axis != whole:
            pieces = -(-shape[axis] // room)
            lengths[axis] = -(-shape[axis] // pieces)
            room = room // shape[axis] if pieces == 1 else 1
    return tuple(lengths)


def boxes(shape: Sequence[int], lengths: Sequence[int]) -> Iterator[Box]:
    cuts = [
        [slice(start, min(start + length, size)) for start in range(0, size, length)]
        for size, length in zip(shape, lengths, strict=True)
    ]
    return itertools.product(*cuts)


@dataclass(frozen=True)
class Slabs:
    """An array (B, *axes) with its axes in memory order, and how to turn a piece into numbers."""

    array: Array
    dtype: torch.dtype
    device: torch.device
    masks: tuple[tuple[Array, bool], ...] = ()
    """Arrays of the same shape, each with the truth value that means observed."""
    nan_is_missing: bool = False
    indicator: bool = False
    """Read 1 for each observed entry, in place of its value."""
    tensors: Tensor | None = None
    """The positions along B that are in use, if not all."""

    @property
    def shape(self) -> tuple[int, ...]:
        count = len(self.array if self.tensors is None else self.tensors)
        return (count, *self.array.shape[1:])

    @property
    def has_holes(self) -> bool:
        return bool(self.masks) or self.nan_is_missing

    @property
    def is_view(self) -> bool:
        """Whether GEMM takes the array as it is."""
        x = self.array
        return (
            isinstance(x, Tensor)
            and (x.dtype, x.device) == (self.dtype, self.device)
            and x.is_contiguous()
            and not (x.is_conj() or x.is_neg() or self.has_holes)
            and self.tensors is None
        )

    @property
    def converted_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def scan(self, limit: int, whole: int | None = None) -> Iterator[Box]:
        """Boxes that cover the array, each small enough to hold in double precision."""
        entries = copy_bytes(limit, self.device) // (16 if self.dtype.is_complex else 8)
        return boxes(self.shape, extent(self.shape, entries, whole))

    def read(self, box: Box) -> Tensor:
        """A contiguous piece, with 0 for missing entries. It may be a view: never write to it."""
        if self.indicator:
            return self.observed(box).to(self.dtype)
        x = self._cut(self.array, box).to(self.dtype).resolve_conj().resolve_neg()
        if self.nan_is_missing and not (self.masks or x.is_complex()):
            x = x.nan_to_num(0, math.inf, -math.inf)
        elif self.has_holes:
            x = _zeroed(x, self.observed(box, x))
        return x.contiguous()

    def observed(self, box: Box, x: Tensor | None = None) -> Tensor:
        parts = [self._cut(mask, box).bool() for mask, _ in self.masks]
        parts = [part if keep else ~part for part, (_, keep) in zip(parts, self.masks, strict=True)]
        if self.nan_is_missing:
            parts.append(~(self._cut(self.array, box) if x is None else x).isnan())
        observed = parts[0]
        for part in parts[1:]:
            observed = observed & part
        return observed.contiguous()

    def checksum(self, limit: int, modes: Sequence[int]) -> int:
        """Of the order of the modes, the observed values, and where those are."""
        values = map(self.read, self.scan(limit))
        places = map(self.observed, self.scan(limit) if self.has_holes else ())
        return checksum(itertools.chain([torch.tensor(modes, device="cpu")], values, places))

    def kept(self, room: int, limit: int) -> "Slabs":
        """Converted once and for all, if that takes no more than `room` bytes."""
        if self.is_view or self.converted_bytes > room:
            return self
        whole = torch.empty(self.shape, dtype=self.dtype, device=self.device)
        for box in self.scan(limit):
            whole[box] = self.read(box)
        return Slabs(whole, self.dtype, self.device)

    def select(self, tensors: Tensor) -> "Slabs":
        first = int(tensors[0])
        last = int(tensors[-1])
        if last - first + 1 > len(tensors):
            return replace(self, tensors=tensors)
        part = slice(first, last + 1)
        masks = tuple((mask[part], keep) for mask, keep in self.masks)
        return replace(self, array=self.array[part], masks=masks)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Slabs":
        array = as_tensor("x", self.array).to(device, dtype)
        masks = tuple((as_tensor("mask", mask).to(device), keep) for mask, keep in self.masks)
        return replace(self, array=array, dtype=dtype, device=device, masks=masks)

    def _cut(self, array: Array, box: Box) -> Tensor:
        if self.tensors is None:
            piece = array[box]
        elif isinstance(array, np.ndarray):
            piece = array[:, *box[1:]][self.tensors[box[0]].numpy()]
        else:
            piece = array[:, *box[1:]][self.tensors[box[0]].to(array.device)]
        return as_tensor("x", piece).to(self.device)


def _zeroed(x: Tensor, keep: Tensor) -> Tensor:
    """`where(keep, x, 0)`, on the bits: on a CPU, `where` branches and is ten times slower."""
    if x.itemsize not in _BITS:
        return torch.where(keep, x, 0)
    return (x.view(_BITS[x.itemsize]) * keep).view(x.dtype)
