"""Which groups form the blocks of a sweep, and with which surrogates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..._boundary import _arguments
from .._model import ModelSurrogate
from .._surrogate import Surrogate, defines


class Entry(NamedTuple):
    """One update of a sweep. Without a surrogate of its own, a single group uses the group's."""

    groups: tuple[int, ...]
    surrogate: Surrogate | None = None

    @property
    def name(self) -> str:
        return "block " + "+".join(map(str, self.groups))


def as_surrogate(given: Any, name: str) -> Surrogate:
    """Accept a `Surrogate`, or a function that gives the bound's value."""
    if isinstance(given, type) or not (isinstance(given, Surrogate) or callable(given)):
        raise TypeError(
            f"the surrogate of {name} must be a Surrogate or a function u(x, y), got {given!r}"
        )
    surrogate = given if isinstance(given, Surrogate) else Surrogate(given)
    methods = ("value", "argmin", "__bound__")
    if not (isinstance(surrogate, ModelSurrogate) or any(defines(surrogate, m) for m in methods)):
        raise ValueError(f"the surrogate of {name} defines nothing: give it value, argmin or both")
    return surrogate


def parse_schedule(schedule: Any, n_groups: int) -> list[Entry]:
    if isinstance(schedule, str) or not isinstance(schedule, Sequence):
        raise TypeError(f"schedule must be a list of block numbers and dicts, got {schedule!r}")
    entries = [_parse_entry(item, f"schedule[{i}]", n_groups) for i, item in enumerate(schedule)]
    missing = sorted(set(range(n_groups)).difference(*(entry.groups for entry in entries)))
    if missing:
        raise ValueError(
            f"schedule leaves out block {', '.join(map(str, missing))}; it must visit every "
            "block. To hold a block still, set requires_grad=False on its parameters."
        )
    return entries


def _parse_entry(item: Any, where: str, n_groups: int) -> Entry:
    given = None
    if isinstance(item, Mapping):
        if "blocks" not in item or set(item) - {"blocks", "surrogate"}:
            raise ValueError(
                f"{where} must have the key 'blocks' and may have 'surrogate', got {list(item)}"
            )
        item, given = item["blocks"], item.get("surrogate")
    numbers = item if isinstance(item, Sequence) else [item]
    groups = tuple(_arguments.integer(where, number, 0) for number in numbers)
    if not groups or len(set(groups)) < len(groups) or max(groups) >= n_groups:
        raise ValueError(
            f"{where} must name distinct blocks from 0 to {n_groups - 1}, got {list(groups)}"
        )
    return Entry(groups, None if given is None else as_surrogate(given, where))
