"""A small network trained layer by layer on minibatches, in a plain loop, with no learning rate.

Each layer takes a backtracked proximal gradient step. A group lasso on the first layer's columns
switches off the pixels that the network can do without. A ridge on the last layer keeps it from
evading that penalty by rescaling.
"""

from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchbsum import BlockOptimizer, prox


def main(epochs: int = 10) -> None:
    images, digits = load_digits(return_X_y=True)
    torch.manual_seed(0)
    x, y = torch.tensor(images - images.mean(0)).float() / 16, torch.tensor(digits)
    train, test = torch.randperm(len(x)).split(1500)
    net = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))

    def loss(batch: Tensor) -> Tensor:
        return nn.functional.cross_entropy(net(x[batch]), y[batch])

    opt = BlockOptimizer(
        [
            {"params": [net[0].weight], "prox": prox.GroupLasso(1e-2, dim=0)},
            {"params": [net[0].bias]},
            {"params": net[2].parameters(), "prox": prox.SquaredL2(2e-3)},
        ]
    )
    for epoch in range(1, epochs + 1):
        for batch in train[torch.randperm(len(train))].split(250):
            objective = opt.step(partial(loss, batch))
        accuracy = (net(x[test]).argmax(1) == y[test]).float().mean()
        pixels = net[0].weight.any(0).sum()
        print(
            f"epoch {epoch:2}: objective {objective:.3f}, accuracy {accuracy:.1%}, {pixels} pixels"
        )
    assert accuracy > 0.85 and pixels < 64


if __name__ == "__main__":
    main()
