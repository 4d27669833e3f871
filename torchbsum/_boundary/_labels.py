"""Options as text, by which a checkpoint or another process recognises the same call."""

import numbers
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ._arrays import as_tensor
from ._stored import checksum

LONGEST_DESCRIPTION = 60
DEEPEST_DESCRIPTION = 8  # an object of the user's may refer to itself


def label(value: Any) -> str:
    """Text that is the same for equal options in any process, and short enough for a message.

    Checkpoints hold it, so the text of a value must never change.
    """
    text = _describe(value, DEEPEST_DESCRIPTION)
    if len(text) <= LONGEST_DESCRIPTION:
        return text
    return f"{text[: LONGEST_DESCRIPTION // 2]}… #{zlib.crc32(text.encode()):08x}"


def _describe(value: Any, depth: int) -> str:
    if isinstance(value, Tensor | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return repr(value).removesuffix(".0")
    if value is None or isinstance(value, str | complex):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        return f"array{tuple(value.shape)} #{checksum([as_tensor('an array', value)]):08x}"
    if depth == 0:
        return "…"
    if isinstance(value, Mapping):
        pairs = (f"{key}: {_describe(item, depth - 1)}" for key, item in value.items())
        return f"{{{', '.join(sorted(pairs))}}}"
    if hasattr(value, "__len__") and hasattr(value, "__iter__"):
        return f"[{', '.join(_describe(item, depth - 1) for item in value)}]"
    # The private attributes of our own operators follow from the public ones.
    ours = type(value).__module__.startswith("torchbsum.")
    fields = (
        f"{name}={_describe(item, depth - 1)}"
        for name, item in sorted(getattr(value, "__dict__", {}).items())
        if not (ours and name.startswith("_"))
    )
    return f"{getattr(value, '__qualname__', type(value).__name__)}({', '.join(fields)})"
