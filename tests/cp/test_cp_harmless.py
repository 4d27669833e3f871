"""An option that changes nothing in the problem changes nothing in the answer."""

import numpy as np
import pytest
import scipy.optimize
import torch
from support.textbook_cp import design, host, random_factors, reconstruct, unfold
from tensorly import datasets

from benchmarks.completion import kinetic
from torchbsum import cp, prox
from torchbsum import tensorly as drop_in

SHAPE = (14, 12, 10)
UNITS = np.logspace(-3, 3, SHAPE[-1])


def with_a_hole(x):
    x = x.copy()
    x.flat[np.argsort(x, None)[-x.size // 10]] = np.nan
    return x


def listed(x):
    indices = np.indices(x.shape).reshape(x.ndim, -1)
    return torch.sparse_coo_tensor(indices, x.ravel(), x.shape, check_invariants=True)


HARMLESS = {
    "nothing": lambda x: {"x": x},
    "a mask of all true": lambda x: {"x": x, "mask": np.ones(SHAPE, bool)},
    "one NaN": lambda x: {"x": with_a_hole(x)},
    "unit weights": lambda x: {"x": x, "entry_weights": np.ones(SHAPE)},
    "a faint penalty": lambda x: {"x": x, "constraints": prox.SquaredL2(1e-12)},
    "listed entries": lambda x: {"x": listed(x), "absent": "missing"},
    "a batch of one": lambda x: {"x": x[None], "batch_dims": 1},
    "a wide box": lambda x: {"x": x, "constraints": prox.Box(-1e3, 1e3)},
    "other units": lambda x: {"x": x * UNITS, "entry_weights": UNITS**-2},
    "other units and a NaN": lambda x: {"x": with_a_hole(x) * UNITS, "entry_weights": UNITS**-2},
}


def planted(seed, baseline, positive=False):
    """A tensor of rank 3 on a baseline, and its relative noise."""
    rng = np.random.default_rng(seed)
    factors = random_factors(SHAPE, 3, seed)
    signal = reconstruct([np.abs(f) + 0.1 for f in factors] if positive else factors)
    noise = 0.01 * rng.standard_normal(SHAPE)
    x = baseline + signal / signal.std() + noise
    return x, np.linalg.norm(noise) / np.linalg.norm(x)


@pytest.mark.parametrize("spare", [0, 2])
@pytest.mark.parametrize("baseline", [0, 100])
@pytest.mark.parametrize("option", [*HARMLESS, "signs that hold anyway"])
@pytest.mark.filterwarnings("ignore:.*components at zero")
def test_at_most_one_fit_in_16_misses_the_noise_level(option, baseline, spare):
    misses = 0
    for seed in range(16):
        x, noise = planted(seed, baseline, positive=option not in HARMLESS)
        call = HARMLESS.get(option, lambda x: {"x": x, "constraints": prox.NonNegative()})(x)
        rank = 3 + (baseline > 0) + spare
        misses += bool(cp.decompose(rank=rank, seed=seed, target_error=noise, **call).error > noise)
    assert misses <= 1


@pytest.mark.parametrize("option", HARMLESS)
def test_the_default_call_ends_at_the_same_model(option, device):
    x, _ = planted(0, 100)
    model = host(cp.decompose(rank=4, seed=0, device=device, **HARMLESS[option](x)).to_tensor())
    model = model / UNITS if "units" in option else model
    assert np.abs(model - host(cp.decompose(x, 4, seed=1).to_tensor())).max() < 0.02


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_hole_in_a_baseline_that_differs_between_slices_is_filled(dtype):
    levels = [1 + np.random.default_rng(k).random((n, 1)) for k, n in enumerate(SHAPE)]
    x = planted(0, 300 * reconstruct(levels))[0] * (1j if dtype == np.complex128 else 1)
    fit = cp.decompose(with_a_hole(x).astype(dtype), 4, seed=0)
    assert np.abs(host(fit.to_tensor()) - x).max() < 0.1
    assert fit.factors[0].numpy().dtype == dtype


def test_a_mask_that_hides_nothing_gives_the_very_same_fit():
    x, _ = planted(0, 0)
    masked, plain = (cp.decompose(x, 3, seed=0, mask=m) for m in (np.ones(SHAPE, bool), None))
    assert torch.equal(masked.history, plain.history) and not masked.bounded


def test_most_seeds_find_the_best_fit_of_covid_at_rank_3():
    x = datasets.load_covid19_serology().tensor
    best = cp.decompose(x, 3, method="als", n_starts=8, seed=0, max_iter=300).error
    errors = torch.stack([cp.decompose(x, 3, seed=seed).error for seed in range(64)])
    assert (errors > 1.001 * best).sum() <= 1


@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_no_seed_stops_on_the_plateau_of_the_kinetic_data():
    """There, the others span all but 0.2 to 0.5% of one component, and the error is 3.7% higher."""
    x = kinetic()
    best = cp.decompose(x, 3, method="als", n_starts=4, seed=0, max_iter=300).error
    assert max(cp.decompose(x, 3, seed=seed).error for seed in range(16)) < 1.01 * best


def similar_spectra(dtype, noise):
    """Amounts of which some are 0, on spectra with a condition number above 1000."""
    rng = np.random.default_rng(0)
    b, c = (
        np.exp(-0.5 * ((np.arange(n)[:, None] - n / 2 - gap * np.arange(3)) / width) ** 2).astype(
            dtype
        )
        for n, gap, width in [(60, 0.5, 9), (30, 0.25, 6)]
    )
    x = reconstruct([rng.random((8, 3)) * (rng.random((8, 3)) < 0.7), b, c])
    return (x + noise * rng.standard_normal(x.shape)).astype(dtype), b, c


@pytest.mark.parametrize("how", ["native", "holes", "hals", "multiplicative", "constrained"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_non_negative_amounts_on_fixed_spectra_are_those_of_nnls(how, dtype, tolerance, noise):
    x, b, c = similar_spectra(dtype, noise)
    seen = np.random.default_rng(1).random(x.shape) < (0.7 if how == "holes" else 1)
    z = design([np.ones((8, 3)), host(b), host(c)], 0)
    rows = zip(unfold(host(x), 0), unfold(seen, 0), strict=True)
    expected = np.array([scipy.optimize.nnls(z[kept], row[kept])[0] for row, kept in rows])
    options = {"init": (None, [np.ones((8, 3), dtype), b, c]), "fixed_modes": [1, 2]}
    weights, factors = {
        "hals": lambda: drop_in.non_negative_parafac_hals(x, 3, **options),
        "multiplicative": lambda: drop_in.non_negative_parafac(x, 3, **options),
        "constrained": lambda: drop_in.constrained_parafac(x, 3, non_negative=True, **options),
    }.get(how, lambda: cp.decompose(x, 3, mask=seen, constraints=prox.NonNegative(), **options))()
    np.testing.assert_allclose(host(factors[0]) * host(weights), expected, atol=tolerance)
