"""Which parameters are known to meet their constraints, without asking an expensive prox.

A step must not read the host, so to find out it takes the value and the projection too.
"""

from typing import Any

import torch

from .._step._method import Method
from ._problem import ClosureProblem

Stamps = dict[int, tuple[int, ...]]
"""For some slots, numbers that change when the parameter is written or its operator is changed."""


def stamps_of(problem: ClosureProblem, method: Method) -> Stamps:
    """Of the slots that have a user's own operator.

    A write through `.data` leaves no mark, so the built-in sets, which are cheap, are always asked.
    """
    if problem.models or method.rule == "greedy" or torch.compiler.is_compiling():
        return {}
    stamps = {}
    for slot, prox in method.proxes.items():
        if _constrains(prox) is None:
            p = problem.parameters.params[slot]
            settings = map(id, getattr(prox, "__dict__", {}).values())
            writes = p._version  # noqa: SLF001 (torch counts them under this name only)
            stamps[slot] = (p.data_ptr(), writes, id(prox), *settings)
    return stamps


def known_feasible(problem: ClosureProblem, method: Method, last: Stamps) -> list[int]:
    """The slots with no constraint to break, and those that are as the `last` step left them."""
    finite = [slot for slot, prox in method.proxes.items() if _constrains(prox) is False]
    now = stamps_of(problem, method)
    return finite + [slot for slot, stamp in now.items() if stamp == last.get(slot)]


def _constrains(prox: Any) -> bool | None:
    return prox.__constrains__() if hasattr(type(prox), "__constrains__") else None
