"""The Indian Pines hyperspectral image, from many starts at once: maps and spectra of the best.

The data (Baumgardner, Biehl and Landgrebe, Purdue University) ship with TensorLy.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from tensorly.datasets import load_indian_pines

from torchbsum import cp, plot, prox


def main(path: str | Path = "indian_pines.png", rank: int = 6, thinning: int = 1) -> None:
    x = load_indian_pines().tensor[::thinning, ::thinning]  # row × column × band
    fit = cp.decompose(x, rank, n_starts=8, constraints=prox.NonNegative(), tol=1e-5, seed=0)
    print(fit)
    print("errors of all starts:", *(f"{error:.4f}" for error in fit.starts.error.sort().values))

    figure = Figure(figsize=(13, 3.2), layout="constrained")
    image, model, spectra, convergence = figure.subplots(1, 4)
    band = x.shape[2] // 4
    shown = image.imshow(x[..., band])
    model.imshow(fit.to_tensor()[..., band].numpy(), norm=shown.norm)
    image.set_title(f"band {band}")
    model.set_title(f"rank {rank}")
    spectra.plot(fit.factors[2].numpy())
    spectra.set(title="spectra of the components", xlabel="band")
    plot.convergence(fit, ax=convergence)
    figure.savefig(path, dpi=150)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
