"""Channels in the layout (..., users, cells, rx, tx)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._boundary import _arguments as scalars
from .._boundary._arrays import as_device
from ._arguments import attached


def rayleigh_channel(
    *,
    users: int,
    tx: int,
    cells: int = 1,
    rx: int = 1,
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    dtype: torch.dtype = torch.complex64,
    device: Any = None,
) -> Tensor:
    """Independent CN(0, 1) entries, of shape (*batch, users, cells, rx, tx).

    A seed gives the same channel on every device and, up to rounding, in both dtypes.
    """
    sizes = {"users": users, "cells": cells, "rx": rx, "tx": tx}
    shape = [
        scalars.integer("batch", n, 1) for n in (batch if isinstance(batch, Sequence) else [batch])
    ]
    shape += [scalars.integer(name, n, 1) for name, n in sizes.items()]
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
    device = as_device(device, torch.get_default_device())
    parts = scalars.generator(seed).normal(scale=math.sqrt(0.5), size=(*shape, 2))
    return torch.view_as_complex(torch.from_numpy(parts)).to(device, dtype)


def from_sionna(channel: Any) -> Tensor:
    """View a frequency response in Sionna's layout as a batch of channels.

    Args:
        channel: (batch, receivers, receive antennas, transmitters, transmit antennas, symbols,
            subcarriers), for the downlink: the receivers are the users.

    Returns:
        (batch, symbols, subcarriers, users, cells, rx, tx).
    """
    channel = attached("channel", channel)
    if channel.ndim != 7:
        raise ValueError(
            "channel must have Sionna's 7 axes [batch, rx, rx_ant, tx, tx_ant, symbols, "
            f"subcarriers], got shape {tuple(channel.shape)}"
        )
    return channel.permute(0, 5, 6, 1, 3, 2, 4)
