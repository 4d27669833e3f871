"""Warnings that point at the user's line."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and _is_ours(frame.f_code.co_filename):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _is_ours(filename: str) -> bool:
    """Our own files, and the wrappers of contexts such as `torch.no_grad`."""
    return filename.startswith(_PACKAGE) or filename.endswith("contextlib.py")
