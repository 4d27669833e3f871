"""The default start: a few candidates, and where cells interfere, a short trial run of each.

There a start's own rate says little of where it leads. Selected streams begin high and gain
little. With all streams on, WMMSE begins low, but can find levels of power and alignments of
interference that no selection does. At a high signal-to-noise ratio (SNR) it needs annealing for
that: it crawls at the true noise, so the candidate follows the solution while added noise fades.
"""

import torch
from torch import Tensor

from ..core._run._loop import Observer, Run, run
from ..core._run._stopping import Stopping
from ..core._step._method import Method
from . import _beams, _starts
from ._balancing import balanced
from ._matrices import energy
from ._network import Network
from ._problem import PRECODERS, SumRate, blocks
from ._selection import Selection

# With half as many streams as antennas, nulls cost a user 1 bit/s/Hz, and seldom more than this.
CHEAP_NULLS = 2.0
# A compromise between cost and final rate, over networks with and without path loss.
SWEEPS = 20
FIRST_SNR = 3.0


def default_start(network: Network, closed_form: Tensor) -> Tensor:
    """(1, ..., U, T, D), with at least the rate of the closed form."""
    (crowded,) = _is_crowded(network, closed_form).flatten().nonzero(as_tuple=True)
    if not len(crowded):
        return closed_form
    starts = closed_form.flatten(0, -4)
    (better,) = _best_candidate(network.take(crowded.cpu().numpy()), starts[None, crowded])
    return starts.index_copy(0, crowded, better).view(closed_form.shape)


@torch.no_grad()
def _is_crowded(network: Network, precoders: Tensor) -> Tensor:
    """Whether some user is far below the rate that its power would give it alone."""
    if network.tx < network.layout.total_streams or network.antenna_power is not None:
        return torch.ones(network.batch, dtype=torch.bool, device=precoders.device)
    gains = energy(network.direct() @ _beams.matched(network), -2) / network.noise[..., None]
    alone = torch.log2(1 + gains * energy(precoders, -2)).sum(-1)
    return (alone - network.receive(precoders)[1] > CHEAP_NULLS).any(-1)


def _best_candidate(network: Network, closed_form: Tensor) -> Tensor:
    if network.antenna_power is None:
        selection = Selection(network)
        selected = selection.precoders(selection.search())
    else:
        selected = _starts.best_of(network, balanced(network))
    if network.cells == 1:
        candidates = [closed_form, selected]
    elif network.rx == 1:
        candidates = [_after_trial(SumRate(network), torch.cat([closed_form, selected]))]
    else:
        # Interference can be aligned only at receivers that have several antennas.
        candidates = [closed_form, _after_trial(SumRate(network), selected), _annealed(network)]
    return _starts.best_of(network, torch.cat(candidates))


def _after_trial(problem: SumRate, precoders: Tensor, *observers: Observer) -> Tensor:
    method = Method(blocks(), extrapolate=True)
    stopping = Stopping(SWEEPS, tol=0)
    end = run(problem, problem.start_at(precoders), method, stopping, observers, shrink=False)
    return end.uninterrupted().values[PRECODERS]


def _annealed(network: Network) -> Tensor:
    gain = energy(network.direct(), (-2, -1)) / (network.rx * network.tx)
    snr = gain * network.layout.of_cell(network.power) / network.noise
    fading = _FadingNoise(network, (snr / FIRST_SNR).clamp(min=1))
    return _after_trial(fading.problem(0), _starts.matched_filter(network), fading)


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
