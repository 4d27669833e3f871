"""CP (CANDECOMP/PARAFAC) decomposition, from many starts at once."""

from ._decompose import decompose
from ._files import load
from ._fit import Fit
from ._model import Model
from ._scan._scan_ranks import scan_ranks

__all__ = ["Fit", "Model", "decompose", "load", "scan_ranks"]
