"""A start that uses the budgets of all the groups of antennas.

At a high signal-to-noise ratio WMMSE hardly moves power to a group that has some to spare. But a
weighted mean of the budgets is a single budget, on a channel whose antennas are rescaled, and that
problem has closed forms. The weights of the budgets that those exceed are raised, and the others
lowered, until the loads are level.
"""

import torch
from torch import Tensor

from ._gradients import ratio, root
from ._network import Network
from ._selection import Selection

# Each round about halves the imbalance, less where nulls tie the antennas together.
ROUNDS = 30
# Keeps the rescaled antennas within 60 dB of each other where a budget does not bind.
LEAST_WEIGHT = 1e-6


def balanced(network: Network) -> Tensor:
    """(1, ..., U, T, D): precoders for selected streams, which may exceed a budget a little."""
    assert network.antenna_power is not None
    budgets = torch.cat([network.antenna_power, network.power[..., None]], -1)
    weights = torch.ones_like(budgets)
    chosen = None
    for _ in range(ROUNDS):
        weights = (weights / weights.sum(-1, keepdim=True)).clamp(min=LEAST_WEIGHT)
        scale = _antenna_scale(network, weights)
        selection = Selection(network.changed(channel=network.channel * scale[..., None, None, :]))
        if chosen is None:
            chosen = selection.search()
        (precoders,) = selection.precoders(chosen)
        precoders = network.scaled_by_antenna(precoders, scale)
        total = network.spent(precoders)[..., None]
        spent = torch.cat([network.spent_by_group(precoders), total], -1)
        # A load falls at most with the square of its weight, so the root does not overshoot.
        weights = weights * (ratio(spent, budgets) + LEAST_WEIGHT).sqrt()
    return precoders[None]


def _antenna_scale(network: Network, weights: Tensor) -> Tensor:
    """(..., C, T): in these units the weighted mean of the budgets is the cell's power."""
    assert network.antenna_power is not None and network.groups is not None
    of_groups, of_total = weights.tensor_split([-1], -1)
    prices = of_groups * network.power[..., None] + of_total * network.antenna_power
    return root(ratio(network.antenna_power, prices)) @ network.groups
