"""First precoders for a flattened network, with a leading axis of starts."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arguments, _beams
from ._gradients import ratio
from ._matrices import energy
from ._network import Network


def matched_filter(network: Network) -> Tensor:
    return network.within_budget(_beams.share(network, _beams.matched(network)))[None]


def best_closed_form(network: Network) -> Tensor:
    """For each problem, the best of the baselines and of water-filled zero-forcing.

    At a high signal-to-noise ratio WMMSE hardly moves the nulls or the powers that it starts with.
    Zero-forcing is tried only where it exists: elsewhere it is a worse start than it looks.
    """
    layout = network.layout
    matched = _beams.matched(network)
    filters = _beams.listening(network, matched)
    plain = [matched]
    filled = [matched]
    if (exists := layout.least_streams <= network.tx).any():
        mask = torch.tensor(exists, device=matched.device)[..., None, None, None]
        plain += [beams * mask for beams in _beams.nulling(network, filters, other_cells=False)]
    if layout.total_streams <= network.tx:
        wanted = (network.weights > 0)[..., None, None]
        filled += _beams.nulling(network, filters * wanted, other_cells=True)
    floor = _beams.LEAST_SHARE * layout.of_cell(network.power)[..., None]
    candidates = [_beams.share(network, beams) for beams in plain] + [
        _beams.share(network, beams, _beams.water_filling(network, beams) + floor)
        for beams in filled
    ]
    return best_of(network, torch.stack(candidates))


def best_of(network: Network, candidates: Tensor) -> Tensor:
    """(1, ..., U, T, D): each problem's best candidate, scaled into the antennas' budgets."""
    if network.antenna_power is not None:
        candidates = torch.cat([network.within_budget(candidates), network.backed_off(candidates)])
    with torch.no_grad():
        rates = torch.stack([network.sum_rate(x) for x in candidates])
    best = rates.nan_to_num(-1).argmax(0, keepdim=True)
    return candidates.take_along_dim(best[..., None, None, None], 0)


def random(network: Network, generator: np.random.Generator, count: int) -> Tensor:
    """Random beams in the span of each user's channel, at random powers.

    Cells spend a random part of their budgets, or the starts of scalar links would all be alike.
    Every problem of a batch gets the same draws, and so the starts that it would get alone.
    """
    layout = network.layout
    device = network.power.device
    shape = (network.users, network.rx, layout.streams, 2)
    draws = [
        (generator.standard_normal(shape), generator.random(network.cells)) for _ in range(count)
    ]
    mixing, levels = (
        torch.from_numpy(np.stack(parts))
        .to(device)
        .unflatten(0, (count, *[1] * len(network.batch)))
        for parts in zip(*draws, strict=True)
    )
    beams = network.direct().mH @ (torch.view_as_complex(mixing) * layout.used[:, None, :])
    strength = energy(network.direct(), (-2, -1))[..., None]
    precoders = _beams.share(network, beams, ratio(1, strength))
    return network.within_budget(precoders * layout.of_cell(levels)[..., None, None])


def given(network: Network, batch: torch.Size, init: Any, n_starts: int) -> Tensor:
    """The user's precoders, scaled into the budgets. An axis before the batch's holds starts."""
    x = _arguments.precoders("init", init, network)
    own = (network.users, network.tx, network.layout.streams)
    count = len(x) if x.ndim == len(batch) + 4 else 1
    shape = (count, *batch, *own)
    pairs = zip(x.shape[::-1], shape[::-1], strict=False)
    if x.ndim > len(shape) or x.shape[-3:] != own or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"init must broadcast to {shape[1:]}, which is (..., users, tx, streams), or have one "
            f"more leading axis of starts; got {tuple(x.shape)}"
        )
    if count > 1 and n_starts not in (1, count):
        raise ValueError(f"init holds {count} starts but n_starts={n_starts}; leave n_starts out")
    x = x.expand(shape).reshape(count, *network.batch, *own)
    return network.within_budget(x * network.layout.used[:, None, :])
