"""CP (CANDECOMP/PARAFAC) decomposition, from many starts at once."""

from ._decompose import decompose
from ._model import Model

__all__ = ["Model", "decompose"]
