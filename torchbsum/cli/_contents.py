"""What the reader of a file format gives."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Item(NamedTuple):
    """An array that need not have been read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


Contents = dict[str, Item]
"""A file's arrays by name. The only array of a format without names has an empty one."""


class Refusal(Exception):
    """Why a file cannot be used, worded to follow its name."""
