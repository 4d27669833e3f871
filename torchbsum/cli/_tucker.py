"""`torchbsum tucker`: its fit and its summary."""

import math
from argparse import Namespace
from typing import Any

from .. import tucker
from ._summary import lines_of_any_fit, table

PASSED_ON = (
    "modes",
    "target_error",
    "max_iter",
    "tol",
    "seed",
    "device",
    "memory_limit",
    "checkpoint",
)


def fit(x: Any, options: Namespace) -> tucker.Fit:
    arguments = {name: getattr(options, name) for name in PASSED_ON}
    arguments |= {"n_starts": options.starts, "progress": False if options.quiet else None}
    given = {name: value for name, value in arguments.items() if value is not None}
    return tucker.decompose(x, options.ranks, **given)


def summary(result: tucker.Fit, options: Namespace) -> str:
    lengths = {mode: len(factor) for mode, factor in zip(result.modes, result.factors, strict=True)}
    entries = math.prod(lengths.get(mode, rank) for mode, rank in enumerate(result.core.shape))
    numbers = sum(part.numel() for part in (result.core, *result.factors))
    lines = {
        "core": " x ".join(map(str, result.core.shape)),
        "size": f"{numbers:,} numbers, {numbers / entries:.2%} of the tensor's",
    }
    return table(lines | lines_of_any_fit(result, options.tol))
