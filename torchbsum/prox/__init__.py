"""Penalties and constraint sets, each with its value and its proximal operator."""

from ._base import Prox
from ._penalties import L1, ElasticNet, GroupLasso, NuclearNorm, SquaredL2
from ._sets import Box, L1Ball, L2Ball, NonNegative, Simplex

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearNorm",
    "Prox",
    "Simplex",
    "SquaredL2",
]
