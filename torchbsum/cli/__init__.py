"""The command line: a thin layer over `cp` and `plot`."""

from ._main import main

__all__ = ["main"]
