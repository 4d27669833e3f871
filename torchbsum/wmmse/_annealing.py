"""A better first start for crowded networks at a high signal-to-noise ratio (SNR).

There WMMSE crawls, and keeps whichever users its start happened to favour. With more noise it
moves quickly, so the start follows the solution while added noise fades away.
"""

import torch

from ..core._optimizer import BlockOptimizer
from ._matrices import energy
from ._model import Model

# A compromise between cost and final rate, over seven networks at 30 and 50 dB.
SWEEPS = 20
FIRST_SNR = 3.0
# Below this mean SNR of the users, 23 dB, the iteration is quick enough without.
HIGH_SNR = 200.0


@torch.no_grad()
def anneal(model: Model) -> None:
    """Replace the first start of each problem that is of this kind, where that raises its rate."""
    network, layout = model._whole, model._whole.layout
    # With antennas to spare zero-forcing is nearly optimal, and with one there is no beam to turn.
    if not 1 < network.tx < layout.total_streams:
        return
    gain = energy(network.direct(), (-2, -1)) / (network.rx * network.tx)
    snr = gain * layout.of_cell(network.power) / network.noise
    high = (snr.mean(-1) > HIGH_SNR) & snr.isfinite().all(-1)
    if not high.any():
        return

    noise, excess = network.noise[high], (snr[high] / FIRST_SNR).clamp(min=1)
    noisy = Model(
        network.channel[high].transpose(-4, -3),
        network.power[high],
        noise * excess,
        serving=layout.serving,
        streams=layout.used.sum(-1),
        weights=network.weights[high],
        method="plain",
    )
    opt = BlockOptimizer(noisy._free_blocks(), extrapolate=True, batch_dims=noisy.batch_dims)
    for left in reversed(range(SWEEPS)):
        noisy._whole.noise = noise * excess ** (left / (SWEEPS - 1))
        opt.step(noisy.loss)

    old, new = model.precoders[0][high], noisy.precoders[0]
    better = noisy._whole.sum_rate(new) > noisy._whole.sum_rate(old)
    model.precoders[0][high] = torch.where(better[:, None, None, None], new, old)
    model.receivers[0] = network.mmse_receivers(network.arrivals(model.precoders[0]))
