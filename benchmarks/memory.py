"""The peak memory of a call, as the system or the device counts it."""

import ctypes
import gc
import math
import re
from collections.abc import Callable
from pathlib import Path

import torch

_PROCESS = Path("/proc/self")


def peak_bytes(function: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """The most that a call adds to the memory in use. NaN on a host that is not Linux.

    On the host this is resident memory, so it counts NumPy, BLAS and the allocator's waste too.
    Pages of a mapped file count when they are first touched: read through the map beforehand.
    """
    gc.collect()
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    if not (_PROCESS / "clear_refs").exists():
        return math.nan
    # Memory that was freed but is still resident would be reused unseen.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    (_PROCESS / "clear_refs").write_text("5")  # lowers the high-water mark to the present level
    before = _high_water_mark()
    function()
    return _high_water_mark() - before


def megabytes(count: float) -> str:
    return "not measured" if math.isnan(count) else f"{count / 1e6:.0f} MB"


def _high_water_mark() -> int:
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", (_PROCESS / "status").read_text())
    return 1024 * int(kibibytes)
