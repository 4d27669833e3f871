"""Deep unfolding: learn how to run three WMMSE iterations, where there is time for no more.

At a high SNR WMMSE moves slowly. Each layer here is one iteration that assumes more noise than
there is, and weighs each user by its last rate. Both amounts are learned through the iterations,
without labels, and then tried on channels that training has not seen.
"""

import torch
from torch import Tensor

from torchbsum import wmmse

LAYERS = 3
POWER = 100.0  # 20 dB above the noise


class Unfolded(torch.nn.Module):
    """Before training it is exactly the plain iteration."""

    def __init__(self) -> None:
        super().__init__()
        self.log_noise = torch.nn.Parameter(torch.zeros(LAYERS))
        self.emphasis = torch.nn.Parameter(torch.zeros(LAYERS))

    def forward(self, channel: Tensor) -> Tensor:
        precoders = wmmse.matched_filter(channel, POWER)
        for log_noise, emphasis in zip(self.log_noise, self.emphasis, strict=True):
            weights = (1 + wmmse.rates(channel, precoders, 1.0)) ** emphasis
            precoders = wmmse.solve(
                channel,
                POWER,
                log_noise.exp(),
                weights=weights,
                init=precoders,
                method="plain",
                max_iter=1,
                differentiable=True,
            ).precoders
        return precoders


def channels(count: int, seed: int) -> Tensor:
    return wmmse.rayleigh_channel(users=6, tx=4, batch=count, seed=seed)


def mean_rate(channel: Tensor, precoders: Tensor) -> Tensor:
    return wmmse.rates(channel, precoders, 1.0).sum(-1).mean()


def main(steps: int = 150) -> None:
    model = Unfolded()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for step in range(steps):
        channel = channels(64, seed=1 + step)
        optimizer.zero_grad()
        (-mean_rate(channel, model(channel))).backward()
        optimizer.step()

    unseen = channels(500, seed=0)
    with torch.no_grad():
        learned = mean_rate(unseen, model(unseen))
    plain = wmmse.solve(unseen, POWER, 1.0, method="plain", max_iter=4 * LAYERS).history.mean(0)
    print(f"{LAYERS} learned iterations: {learned:.2f} bit/s/Hz")
    for count in (LAYERS, 4 * LAYERS):
        print(f"{count} plain iterations: {plain[count - 1]:.2f} bit/s/Hz")
    assert learned > 1.02 * plain[LAYERS - 1]


if __name__ == "__main__":
    main()
