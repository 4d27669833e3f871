"""A better first start for crowded networks at a high signal-to-noise ratio (SNR).

There WMMSE crawls, and keeps whichever users its start happened to favour. With more noise it
moves quickly, so the start follows the solution while added noise fades away.
"""

import torch
from torch import Tensor

from ..core._result import INTERRUPTED
from ..core._run._loop import Observer, Run, run
from ..core._run._stopping import Stopping
from ..core._step._method import Method
from . import _starts
from ._matrices import energy
from ._network import Network
from ._problem import PRECODERS, SumRate, blocks

# A compromise between cost and final rate, over seven networks at 30 and 50 dB.
SWEEPS = 20
FIRST_SNR = 3.0
# Below this mean SNR of the users, 23 dB, the iteration is quick enough without.
HIGH_SNR = 200.0


def annealed(problem: SumRate, values: list[Tensor]) -> list[Tensor]:
    """Replace the first start of each problem that is of this kind, where that raises its rate."""
    network = problem.network
    layout = network.layout
    # With antennas to spare zero-forcing is nearly optimal, and with one there is no beam to turn.
    if not 1 < network.tx < layout.total_streams:
        return values
    gain = energy(network.direct(), (-2, -1)) / (network.rx * network.tx)
    snr = gain * layout.of_cell(network.power) / network.noise
    high = (snr.mean(-1) > HIGH_SNR) & snr.isfinite().all(-1)
    if not high.any():
        return values

    names = ("channel", "power", "noise", "weights")
    chosen = network.changed(**{name: getattr(network, name)[high] for name in names})
    fading = _FadingNoise(chosen, (snr[high] / FIRST_SNR).clamp(min=1))
    noisy = fading.problem(0)
    start = noisy.start_at(_starts.matched_filter(noisy.network))
    method = Method(blocks(), extrapolate=True)
    end = run(noisy, start, method, Stopping(SWEEPS, tol=0), [fading], shrink=False)
    if (end.status == INTERRUPTED).any():
        raise KeyboardInterrupt

    precoders = values[PRECODERS].clone()
    old = precoders[0][high]
    new = end.values[PRECODERS][0]
    better = chosen.sum_rate(new) > chosen.sum_rate(old)
    precoders[0][high] = torch.where(better[:, None, None, None], new, old)
    return problem.start_at(precoders)


class _FadingNoise(Observer):
    """The noise begins `excess` times too high, and is the true one in the last sweep."""

    def __init__(self, network: Network, excess: Tensor) -> None:
        self.network = network
        self.excess = excess

    def problem(self, step: int) -> SumRate:
        noise = self.network.noise * self.excess ** ((SWEEPS - 1 - step) / (SWEEPS - 1))
        return SumRate(self.network.changed(noise=noise))

    def before_step(self, run: Run) -> None:
        run.restart(run.at.values, self.problem(run.step))
