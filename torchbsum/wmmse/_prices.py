"""Whether a stream that is switched off would earn more than it costs.

To first order a beam v costs vᴴ (AᴴA + μ) v in others' rates and in power, with the A and μ of the
precoder update. Over a whitened channel r it earns weight · log(1 + |r v|²). The best direction is
(AᴴA + μ)⁻¹ rᴴ, and water-filling gives the power.
"""

import torch
from torch import Tensor

from ._gradients import ratio, root
from ._matrices import cholesky, energy, inverse_factor, product, singular_vectors, spectrum
from ._network import Network
from ._ridge import Ridge

# A stream counts as switched off below this signal-to-interference ratio, or rate in bit/s/Hz.
SILENT = 1e-2
# Prices hold for small changes only, so these shares of the power that they suggest are tried.
TRIAL_SHARES = (1, 0.1, 0.001)
# A cell with power to spare still puts this price on its budget, as a share of all the weights.
LEAST_PRICE = 1e-6


class _Prices:
    """Each cell's AᴴA + μ at some precoders."""

    def __init__(self, network: Network, precoders: Tensor) -> None:
        self.layout = network.layout
        arrivals = network.arrivals(precoders)
        receivers = network.mmse_receivers(arrivals)
        self.a, b = network.weighted_errors(receivers, cholesky(network.mse(receivers, arrivals)))
        # At a stationary point Aᴴ (B − A V) = μ V, and ‖V‖² is the budget unless μ is 0.
        fit = self.a @ self.layout.seated(precoders)
        price = (fit.conj() * (b - fit)).real.sum((-2, -1))
        least = LEAST_PRICE * network.weights.sum(-1, keepdim=True)
        self.ridge = ratio(price.maximum(least), network.power)

    def solve(self, x: Tensor) -> Tensor:
        """(AᴴA + μ)⁻¹ x for x (..., U, T, D), by way of the smaller Gram matrix."""
        x = self.layout.by_cell(x)
        rest = x - Ridge(self.a, self.a @ x).solve(self.ridge)
        return self.layout.by_user(rest * ratio(1, self.ridge)[..., None, None])


def with_more_streams(network: Network, precoders: Tensor) -> list[Tensor]:
    """Trials with one more stream for every user to whom it pays, or for the one who gains most."""
    used = network.layout.used
    # Each user's streams go from the strongest to the weakest, which changes no rate.
    precoders = product(precoders, spectrum(precoders.mH @ precoders)[1]) * used[:, None, :]
    weakest = (used & (used.cumsum(-1) == used.sum(-1, keepdim=True)))[:, None, :]
    covariance = network.covariance(network.arrivals(precoders))
    whitened = product(inverse_factor(cholesky(covariance)), network.direct())
    is_silent = energy(whitened @ (precoders * weakest), (-2, -1)) < SILENT

    # One step of the power method, from the strongest beam, chooses the receive filter.
    prices = _Prices(network, precoders)
    beams = prices.solve(singular_vectors(whitened.mH, 1) * weakest)
    channel = whitened.mH @ singular_vectors(whitened @ beams, 1) * weakest
    beams = prices.solve(channel)

    cost = (channel.conj() * beams).real.sum((-2, -1)).clamp(min=0)
    gain = cost.square()
    most = ratio(network.layout.of_cell(network.power), energy(beams, (-2, -1)))
    powers = ratio(network.weights * cost - 1, gain).clamp(min=0).minimum(most) * is_silent
    profit = network.weights * torch.log1p(powers * gain) - powers * cost
    alone = torch.zeros_like(is_silent).scatter(-1, profit.argmax(-1, keepdim=True), True)
    trials = [x[..., None, None] for x in (powers, *(s * powers * alone for s in TRIAL_SHARES))]
    return [
        network.within_budget(torch.where(weakest & (x > 0), beams * root(x), precoders))
        for x in trials
    ]
