"""Keeping built-in models in their own precision inside mixed-precision training."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

PROBE_ROWS = 64  # smaller products are never rounded


def without_autocast(function: Callable[P, T]) -> Callable[P, T]:
    """Normal equations in half precision would be useless, so suspend the caller's autocast."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def rounds_products(device: torch.device) -> bool:
    """Whether matrix products of float32 are taken in TF32 or bfloat16 here.

    A CPU follows `set_float32_matmul_precision` only if it has such instructions, so it is tried.
    """
    if device.type == "meta":
        return False
    if device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
        return True
    identity = torch.eye(PROBE_ROWS, dtype=torch.float32, device=device)
    probe = identity + 2.0**-20
    return not torch.equal(probe @ identity, probe)
