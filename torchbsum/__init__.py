"""Block successive upper-bound minimisation for PyTorch."""

from . import cp, prox, surrogates, wmmse
from .core._driver import minimize
from .core._optimizer import BlockOptimizer
from .core._surrogate import Surrogate

__all__ = ["BlockOptimizer", "Surrogate", "cp", "minimize", "prox", "surrogates", "wmmse"]
