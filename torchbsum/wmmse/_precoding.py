"""The usual baselines, and the rates of any precoders."""

from typing import Any

import torch
from torch import Tensor

from . import _arguments, _beams


def rates(channel: Any, precoders: Any, noise: Any, *, serving: Any = None) -> Tensor:
    """Each user's rate in bit/s/Hz, with interference treated as noise.

    It is differentiable in all three arguments, so minus its sum can be a training loss. No power
    budget is applied.

    Args:
        channel: (..., users, cells, rx, tx).
        precoders: (..., users, tx, streams). A zero column is a stream that is not sent.
        noise: The variance at each receive antenna, (..., users) or a number.
        serving: Each user's cell, as for `solve`.

    Returns:
        (..., users), in the higher precision of `channel` and `precoders`. It is on the device of
        `precoders` if that is a tensor, and else of `channel`.
    """
    device = precoders.device if isinstance(precoders, Tensor) else None
    precoders = _arguments.attached("precoders", precoders)
    columns = precoders.shape[-1] if precoders.ndim >= 3 and precoders.numel() else 1
    network = _arguments.network(
        channel, noise=noise, serving=serving, columns=columns, device=device
    )
    x = _arguments.precoders("precoders", precoders, network)
    _arguments.common_batch(channel=network.batch, precoders=x.shape[:-3])
    return network.receive(x)[1].to(torch.promote_types(network.dtype, precoders.dtype).to_real())


def matched_filter(channel: Any, power: Any, *, serving: Any = None, streams: Any = None) -> Tensor:
    """Maximum-ratio precoders, (..., users, tx, streams), with the arguments of `solve`.

    A user's streams go along the leading right singular vectors of its channel. A cell divides
    its power equally among its streams. It is differentiable in `channel` and `power`.
    """
    network = _arguments.network(channel, power, serving=serving, streams=streams)
    return _beams.share(network, _beams.matched(network)).to(network.dtype)


def zero_forcing(
    channel: Any, power: Any, noise: Any = None, *, serving: Any = None, streams: Any = None
) -> Tensor:
    """Zero-forcing precoders, (..., users, tx, streams), with the arguments of `solve`.

    Each cell inverts the channel to its own users and divides its power equally among its
    streams. For users with several streams this is block diagonalisation. A cell with more streams
    than antennas takes the pseudo-inverse, which leaves interference. It is differentiable in
    `channel`, `power` and `noise`.

    Args:
        noise: If given, the inverse is regularised: Hᴴ (H Hᴴ + noise · streams / power)⁻¹, with
            the number of streams in the cell.
    """
    network = _arguments.network(
        channel, power, 1.0 if noise is None else noise, serving=serving, streams=streams
    )
    filters = _beams.listening(network, _beams.matched(network))
    exact, regularised = _beams.nulling(network, filters, other_cells=False)
    return _beams.share(network, exact if noise is None else regularised).to(network.dtype)
