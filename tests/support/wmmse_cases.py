"""Networks that the WMMSE tests share, and what can be said of any precoders."""

import numpy as np
import pytest
import torch

from torchbsum import wmmse

# (cells, rx, tx), each user's cell, and each user's streams.
NETWORKS = {
    "one-cell-miso": ((1, 1, 4), [0, 0, 0], [1, 1, 1]),
    "many-antennas": ((2, 2, 16), [0, 1, 1], [2, 1, 2]),
    "more-users-than-antennas": ((1, 1, 2), [0] * 5, [1] * 5),
    "unequal-cells-and-streams": ((3, 3, 4), [2, 0, 2, 1, 2], [1, 3, 2, 2, 1]),
    "a-cell-without-users": ((3, 2, 3), [2, 0, 2], [2, 1, 1]),
    "more-rx-than-tx": ((2, 4, 2), [0, 1], [2, 2]),
    "scalar-links": ((4, 1, 1), [0, 1, 2, 3], [1] * 4),
}
every_network = pytest.mark.parametrize("name", NETWORKS)
both_methods = pytest.mark.parametrize("method", ["plain", "accelerated"])


def draw(device, seed=0, dtype=torch.complex128, **shape):
    return wmmse.rayleigh_channel(**shape, seed=seed, dtype=dtype, device=device)


def with_path_loss(channel, spread_db, seed=0):
    """Every link weakened by its own loss, uniform in dB."""
    loss_db = np.random.default_rng(seed).uniform(0, spread_db, (*channel.shape[:-2], 1, 1))
    return channel * torch.tensor(10 ** (-loss_db / 20), device=channel.device)


def problem(name, device, power=5.0, batch=()):
    """The arguments of `solve`, with unequal powers, noises and weights."""
    (cells, rx, tx), serving, streams = NETWORKS[name]
    rng, users = np.random.default_rng(1), len(serving)
    return {
        "channel": draw(device, users=users, cells=cells, rx=rx, tx=tx, batch=batch),
        "power": power * rng.uniform(0.5, 2, cells),
        "noise": rng.uniform(0.5, 2, users),
        "weights": rng.uniform(0.5, 2, users),
        "serving": serving,
        "streams": streams,
    }


def host(x):
    return x.detach().cpu().numpy()


def spent(precoders, serving, cells):
    """(..., cells): the power that each cell transmits."""
    per_user = (abs(host(precoders).astype(complex)) ** 2).sum((-2, -1))
    return per_user @ np.eye(cells)[serving]


def largest_fall(history):
    """The largest share of the sum rate that one iteration lost."""
    return float((-history.diff() / history[..., 1:]).max())
