"""Bounds that suit many problems. For a block form, give one to each of several groups."""

from ..core._closure._forward_backward import ForwardBackward
from ._cccp import CCCP
from ._em import EM
from ._newton import Newton
from ._proximal import Proximal

__all__ = ["CCCP", "EM", "ForwardBackward", "Newton", "Proximal"]
