"""Exhaustive searches over which users to serve, in NumPy. The noise has unit variance."""

from itertools import combinations, product

import numpy as np


def best_on_off(h, power, weights=1.0):
    """The best weighted sum rate of scalar links (batch, receiver, transmitter), each on or off."""
    gains = abs(h) ** 2
    patterns = power * np.array(list(product([0, 1], repeat=h.shape[-1])))
    signal = np.diagonal(gains, axis1=1, axis2=2)[:, None] * patterns
    interference = patterns @ gains.transpose(0, 2, 1) - signal
    return (weights * np.log2(1 + signal / (1 + interference))).sum(-1).max(-1)


def best_zero_forcing(h, power, weights=1.0):
    """The same for one cell (batch, users, tx), over water-filled zero-forcing to every subset.

    A subset in which water-filling leaves a user dry is no better than the subset without it.
    """
    _, users, tx = h.shape
    weights = np.broadcast_to(weights, users)
    best = np.zeros(len(h))
    for size in range(1, min(users, tx) + 1):
        for subset in map(list, combinations(range(users), size)):
            floors = (abs(np.linalg.pinv(h[:, subset])) ** 2).sum(1)
            level = (power + floors.sum(1, keepdims=True)) / weights[subset].sum()
            rates = np.log2(weights[subset] * level / floors)
            best = np.maximum(best, (rates @ weights[subset]) * (rates >= 0).all(1))
    return best
