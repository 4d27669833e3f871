"""The paper's CP experiment: steps to a small residual on a tensor that slows ALS to a crawl.

The paper gives no θ, and does not say whether its threshold is on the residual or its square.
θ = π/6 and the square are our choices. They give the paper's order of the methods, but not its
numbers: we need fewer steps for ALS, and more for the adaptive weight and for MISUM.
"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbsum import cp

THETA = math.pi / 6
THRESHOLD = 1e-5
STARTS = 1000
PAPER = {"als": 277, "proximal": 140, "adaptive": 78, "mbi": 572, "misum": 175}


def swamp_tensor() -> Tensor:
    """(2, 3, 3), of rank 3. Its third factor is the identity."""
    cos, sin = math.cos(THETA), math.sin(THETA)
    a = torch.tensor([[1, cos, 0], [0, sin, 1]], dtype=torch.float64)
    b = torch.tensor([[3, math.sqrt(2) * cos, 0], [0, sin, 1], [0, sin, 0]], dtype=torch.float64)
    return a[:, None] * b


def main(path: str | Path = "paper_table.png", max_iter: int = 5000) -> dict[str, float]:
    x, generator = swamp_tensor(), torch.Generator().manual_seed(0)
    init = [torch.rand(STARTS, rows, 3, generator=generator, dtype=x.dtype) for rows in x.shape]
    target = math.sqrt(THRESHOLD) / float(x.norm())

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, medians = figure.subplots(), {}
    print("Steps are sweeps, or single updates for mbi and misum. θ = π/6 is our choice.")
    print(f"The mean is over the starts that got there in {max_iter} steps, the median over all.")
    print(f"{'method':12}{'paper, mean':>12}{'our mean':>10}{'median':>8}{'got there':>11}")
    for method in [*PAPER, "accelerated"]:
        fit = cp.decompose(
            x, 3, method=method, init=init, target_error=target, tol=0, max_iter=max_iter
        )
        starts = fit.starts
        steps = starts.n_iter[starts.converged].double()
        medians[method] = float(starts.n_iter.median())
        print(
            f"{method:12}{PAPER.get(method, '-'):>12}{steps.mean():10.0f}{medians[method]:8.0f}"
            f"{len(steps):11}"
        )
        curve = (starts.history[:, : int(medians[method])].median(0).values * x.norm()) ** 2
        axes.semilogy(range(1, len(curve) + 1), curve, label=method)
    axes.set(xlabel="step", ylabel="‖x − x̂‖²", title=f"Median of {STARTS} uniform starts")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)
    print(f"Wrote {path}")
    return medians


if __name__ == "__main__":
    main(*sys.argv[1:2])
