"""The six methods, as settings of the optimizer and of the bound."""

from typing import Any, NamedTuple

from .._boundary import _arguments
from .._tensor._interface import Workload


class Method(NamedTuple):
    """The proximal weight is λ₀ + λ₁e, with e the relative error at the start of the step."""

    rule: str
    lambda0: float
    lambda1: float
    relative: bool = False
    """Whether λ is a multiple of each column's own curvature, and so free of units."""
    extrapolate: bool = False

    def workload(self, rank: int, starts: int, tensors: int, modes: tuple[int, ...]) -> Workload:
        """What the method asks of the data, before any memory limit."""
        greedy = self.rule == "greedy"
        return Workload(rank, starts, tensors, modes, not (greedy or self.extrapolate), 0, greedy)


METHODS = {
    "accelerated": Method("cyclic", 0.0, 0.03, relative=True, extrapolate=True),
    "als": Method("cyclic", 0.0, 0.0),
    "proximal": Method("cyclic", 0.1, 0.0),
    "adaptive": Method("cyclic", 1e-7, 0.1),
    "mbi": Method("greedy", 0.0, 0.0),
    "misum": Method("greedy", 1e-7, 0.1),
}


def method_named(name: Any, lambda0: Any, lambda1: Any) -> Method:
    method = METHODS[_arguments.choice("method", name, METHODS)]
    if lambda0 is not None:
        method = method._replace(lambda0=_arguments.real("lambda0", lambda0))
    if lambda1 is not None:
        method = method._replace(lambda1=_arguments.real("lambda1", lambda1))
    return method
