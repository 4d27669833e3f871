"""CP as the textbooks write it, in NumPy: explicit unfoldings and Khatri-Rao products."""

from functools import reduce

import numpy as np
import torch

PAPER_METHODS = {
    "als": (False, 0.0, 0.0),
    "proximal": (False, 0.1, 0.0),
    "adaptive": (False, 1e-7, 0.1),
    "mbi": (True, 0.0, 0.0),
    "misum": (True, 1e-7, 0.1),
}
METHODS = [*PAPER_METHODS, "accelerated"]


def host(x):
    """As a NumPy array in double precision."""
    x = x.detach().cpu().resolve_conj().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)
    return x.astype(np.result_type(x.dtype, np.float64))


def gaussian(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def random_factors(shape, rank, seed=0, is_complex=False, starts=()):
    rng = np.random.default_rng(seed)
    return [gaussian(rng, (*starts, rows, rank), is_complex) for rows in shape]


def low_rank(shape, rank, seed=0, noise=0.0, is_complex=False, decay=1.0):
    """A tensor of this rank, plus noise of this relative norm. Its weights fall by `decay`."""
    first, *others = random_factors(shape, rank, seed + 1000, is_complex)
    x = reconstruct([first * decay ** np.arange(rank), *others])
    extra = gaussian(np.random.default_rng(seed + 2000), shape, is_complex)
    return x + noise * np.linalg.norm(x) / np.linalg.norm(extra) * extra


def design(factors, mode):
    others = [f for k, f in enumerate(factors) if k != mode]
    columns = range(factors[0].shape[1])
    return np.stack([reduce(np.kron, [f[:, r] for f in others]) for r in columns], axis=1)


def unfold(x, mode):
    return np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)


def reconstruct(factors, weights=1.0):
    factors = [host(f) for f in factors]
    product = (factors[0] * host(weights)) @ design(factors, 0).T
    return product.reshape([len(f) for f in factors])


def true_error(x, fit, mask=True):
    weights, factors = fit
    x = np.where(mask, host(x), 0)
    return np.linalg.norm(np.where(mask, x - reconstruct(factors, weights), 0)) / np.linalg.norm(x)


def iterates(x, factors, method, steps, mask=None, fixed=()):
    """The factors after each step of one of the paper's methods, solving row by row."""
    greedy, lambda0, lambda1 = PAPER_METHODS[method]
    mask = np.ones(x.shape, dtype=bool) if mask is None else mask
    factors, rank = list(factors), factors[0].shape[1]
    modes = [mode for mode in range(x.ndim) if mode not in fixed]

    def loss(at):
        return np.linalg.norm((x - reconstruct(at))[mask]) ** 2

    def update(mode, weight):
        z, rows = design(factors, mode), []
        prior = np.sqrt(weight) * np.eye(rank)
        if mask.all():
            targets = np.vstack([unfold(x, mode).T, np.sqrt(weight) * factors[mode].T])
            rows = np.linalg.lstsq(np.vstack([z, prior]), targets)[0].T
        else:
            parts = zip(unfold(x, mode), unfold(mask, mode), factors[mode], strict=True)
            for data, seen, old in parts:
                target = np.r_[data[seen], np.sqrt(weight) * old]
                rows.append(np.linalg.lstsq(np.vstack([z[seen], prior]), target)[0])
        new = [*factors[:mode], np.array(rows), *factors[mode + 1 :]]
        return loss(new) + weight * np.linalg.norm(new[mode] - factors[mode]) ** 2, new

    for _ in range(steps):
        weight = lambda0 + lambda1 * np.sqrt(loss(factors)) / np.linalg.norm(x[mask])
        if greedy:
            factors = min((update(mode, weight) for mode in modes), key=lambda pair: pair[0])[1]
        else:
            for mode in modes:
                factors = update(mode, weight)[1]
        yield factors
