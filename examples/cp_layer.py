"""Train a network through a CP layer: it learns to undo a sensor's distortion, with no clean data.

Each sample is a mixture of two sources, seen by a sensor that saturates. The labels are the
sources' strengths. A small network corrects each reading, and CP reads the strengths off the
corrected tensor. Only the gradient through the fit tells the network what to do.
"""

import torch
from torch import Tensor, nn

from torchbsum import cp, prox

RANK = 2
SHAPE = (6, 5, 4)


def samples(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Readings (count, *SHAPE), and the strengths (count, RANK), the largest first."""
    profiles = [torch.rand(count, rows, RANK, generator=generator) ** 3 for rows in SHAPE]
    profiles = [nn.functional.normalize(profile, dim=1) for profile in profiles]
    strengths = torch.tensor([3.0, 1.5]) + torch.rand(count, RANK, generator=generator)
    clean = torch.einsum("br,bir,bjr,bkr->bijk", strengths, *profiles)
    noise = 0.002 * torch.randn(clean.shape, generator=generator)
    return clean.tanh() + noise, strengths


class Strengths(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.correction = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        nn.init.zeros_(self.correction[2].weight)
        nn.init.zeros_(self.correction[2].bias)

    def forward(self, readings: Tensor) -> Tensor:
        corrected = readings * self.correction(readings.unsqueeze(-1)).squeeze(-1).exp()
        fit = cp.decompose(
            corrected,
            RANK,
            batch_dims=1,
            n_starts=2,
            constraints=prox.NonNegative(),
            seed=0,
            tol=0,  # the same 20 steps for every sample, converged or not
            max_iter=20,
            differentiable=True,
        )
        return fit.weights


def main(steps: int = 40) -> tuple[float, float]:
    generator = torch.Generator().manual_seed(0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        net = Strengths()
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    unseen, truth = samples(200, generator)

    @torch.no_grad()
    def test_error() -> float:
        return float((net(unseen) - truth).abs().mean())

    before = test_error()
    for _ in range(steps):
        readings, strengths = samples(32, generator)
        optimizer.zero_grad()
        nn.functional.l1_loss(net(readings), strengths).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
    after = test_error()
    print(f"mean error of the strengths on new samples: {before:.3f} before, {after:.3f} after")
    return before, after


if __name__ == "__main__":
    main()
