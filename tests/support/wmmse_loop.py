"""WMMSE for one network, user by user in NumPy, as the paper states it.

It is the oracle of the tests and the baseline of the benchmark. `h[u, c]` is the (rx, tx) channel
from cell c to user u, and `v[u]` is user u's (tx, streams) precoder.
"""

import numpy as np


def covariance(h, v, noise, serving, user):
    """Of everything that the user receives."""
    total = noise[user] * np.eye(h.shape[2], dtype=complex)
    for other, cell in enumerate(serving):
        arrival = h[user, cell] @ v[other]
        total += arrival @ arrival.conj().T
    return total


def rates(h, v, noise, serving):
    result = []
    for user, cell in enumerate(serving):
        total, signal = covariance(h, v, noise, serving, user), h[user, cell] @ v[user]
        interference = total - signal @ signal.conj().T
        result.append(np.linalg.slogdet(total)[1] - np.linalg.slogdet(interference)[1])
    return np.array(result) / np.log(2)


def multiplier(values, masses, budget):
    """The least μ ≥ 0 with Σ mass / (value + μ)² ≤ budget, by bisection."""
    if (masses / values**2).sum() <= budget:
        return 0.0
    low, high = 0.0, np.sqrt(masses.sum() / budget)
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        if (masses / (values + middle) ** 2).sum() > budget:
            low = middle
        else:
            high = middle
    return high


def iterate(h, v, power, noise, serving, weights):
    """The precoders after one iteration."""
    u, w = [], []
    for user, cell in enumerate(serving):
        signal = h[user, cell] @ v[user]
        u.append(np.linalg.solve(covariance(h, v, noise, serving, user), signal))
        error = np.eye(signal.shape[1]) - u[user].conj().T @ signal
        w.append(weights[user] * np.linalg.inv(error))

    new = list(v)
    for cell in set(serving):
        seen = [h[user, cell].conj().T @ u[user] for user in range(len(serving))]
        values, vectors = np.linalg.eigh(
            sum(g @ weight @ g.conj().T for g, weight in zip(seen, w, strict=True))
        )
        keep = values > 1e-13 * values[-1]
        values, vectors = values[keep], vectors[:, keep]
        own = [user for user in range(len(serving)) if serving[user] == cell]
        targets = [vectors.conj().T @ seen[user] @ w[user] for user in own]
        masses = sum((abs(target) ** 2).sum(1) for target in targets)
        mu = multiplier(values, masses, power[cell])
        for user, target in zip(own, targets, strict=True):
            new[user] = vectors @ (target / (values + mu)[:, None])
    return new


def iterate_scalar(gains, amplitudes, power, noise):
    """One iteration on a batch of scalar links, in the real vectorised form of public code.

    `gains[b, u, c]` is |h|² from transmitter c to receiver u, and `amplitudes` is (batch, links).
    """
    direct = np.sqrt(np.diagonal(gains, axis1=1, axis2=2))
    signal = direct * amplitudes
    u = signal / (np.einsum("buc,bc->bu", gains, amplitudes**2) + noise)
    w = 1 / (1 - u * signal)
    return np.minimum(w * u * direct / np.einsum("buc,bu->bc", gains, w * u**2), np.sqrt(power))
