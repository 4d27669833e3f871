"""The peers' ALS behind one signature, and the tensors that all contenders get."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pyttb
import tensorly
import torch
from tensorly.decomposition import parafac

from .timing import seconds

OUTRUN = 2  # a peer that takes this many times as long as another is not timed again

Factors = Sequence[np.ndarray]
Sweeps = Callable[[Factors, int], Factors]
"""Takes this many sweeps from a start. The first of the factors that it returns has the weights."""


def low_rank(
    shape: Sequence[int], rank: int, noise: float, seed: int = 0, shift: float = 0.0
) -> np.ndarray:
    """Gaussian factors plus this share of noise. A `shift` of their mean makes them collinear."""
    rng = np.random.default_rng(seed)
    x = tensorly.cp_to_tensor((None, [rng.standard_normal((n, rank)) + shift for n in shape]))
    return x + noise * np.sqrt(np.mean(x**2)) * rng.standard_normal(shape)


def uniform_start(x: np.ndarray, rank: int, seed: int) -> Factors:
    """As TensorLy and pyttb draw theirs."""
    rng = np.random.default_rng(seed)
    return [rng.random((rows, rank)).astype(x.dtype) for rows in x.shape]


def relative_error(x: np.ndarray, factors: Factors, mask: np.ndarray | float = 1.0) -> float:
    residual = x - tensorly.cp_to_tensor((None, list(factors)))
    return float(np.linalg.norm(residual * mask) / np.linalg.norm(x * mask))


def peers(x: np.ndarray, device: torch.device) -> dict[str, Sweeps]:
    """Each has the tensor in its own layout beforehand, and its test of convergence turned off."""
    on_device, wrapped = torch.from_numpy(x).to(device), pyttb.tensor(x)

    def on_numpy(start: Factors, sweeps: int) -> Factors:
        init = (np.ones(start[0].shape[1], x.dtype), [factor.copy() for factor in start])
        return parafac(x, len(init[0]), n_iter_max=sweeps, init=init, tol=0).factors

    def on_torch(start: Factors, sweeps: int) -> Factors:
        factors = [torch.tensor(factor, device=device) for factor in start]
        init = (torch.ones_like(factors[0][0]), factors)
        with tensorly.backend_context("pytorch"):
            found = parafac(on_device, len(init[0]), n_iter_max=sweeps, init=init, tol=0)
        return [factor.cpu().numpy() for factor in found.factors]

    def toolbox(start: Factors, sweeps: int) -> Factors:
        init = pyttb.ktensor([factor.astype(float) for factor in start])
        found = pyttb.cp_als(wrapped, init.ncomponents, 0, sweeps, init=init, printitn=0)[0]
        first, *rest = found.factor_matrices
        return [first * found.weights, *rest]

    return {"TensorLy on NumPy": on_numpy, "TensorLy on torch": on_torch, "pyttb": toolbox}


def sweep_seconds(sweeps: Sweeps, start: Factors, count: int) -> float:
    """Without the set-up, which cancels in the difference of two runs."""
    long, short = (seconds(functools.partial(sweeps, start, n)) for n in (1 + count, 1))
    return (long - short) / count


def contenders(x: np.ndarray, rank: int, device: torch.device) -> dict[str, Sweeps]:
    """The peers that may be the fastest on this tensor, in their order in a short trial."""
    start, everyone, trial = uniform_start(x, rank, 0), peers(x, device), {}
    for name, sweeps in everyone.items():
        trial[name] = min(seconds(functools.partial(sweeps, start, 3)) for _ in range(2))
    ranked = sorted(trial, key=trial.__getitem__)
    return {name: everyone[name] for name in ranked if trial[name] < OUTRUN * min(trial.values())}
