"""Block successive upper-bound minimisation for PyTorch."""

from . import cp, prox, surrogates, wmmse
from .core._check._run import check_surrogate
from .core._driver import minimize
from .core._optimizer import BlockOptimizer
from .core._surrogate import Surrogate

__all__ = [
    "BlockOptimizer",
    "Surrogate",
    "check_surrogate",
    "cp",
    "minimize",
    "prox",
    "surrogates",
    "wmmse",
]
