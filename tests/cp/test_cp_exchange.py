"""Starts that have spent two components on one, and missed another. A good fit leaves the noise."""

import numpy as np
import pytest
import torch
from support.textbook_cp import host, low_rank, random_factors, reconstruct, true_error

from torchbsum import cp, prox
from torchbsum import tensorly as drop_in

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")
NOISE = 1e-3


def unequal(seed, shape=(16, 15, 14), is_complex=False):
    return low_rank(shape, 7, seed, NOISE, is_complex, decay=0.5)


FAMILIES = {
    "real": unequal,
    "complex": lambda seed: unequal(seed, is_complex=True),
    "single": lambda seed: unequal(seed).astype(np.float32),
    "a short mode": lambda seed: unequal(seed, (30, 25, 5)),
    "a subspace": lambda seed: low_rank((50, 45, 40), 7, seed, NOISE, decay=0.4),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_hardly_any_start_misses_a_small_component(family):
    errors = []
    for seed in range(3):
        x = FAMILIES[family](seed)
        starts = cp.decompose(x, 7, n_starts=12, seed=seed, max_iter=200).starts
        errors += starts.error.tolist()
        assert (starts.history.diff() <= 1e-3 * starts.history[:, 1:]).all()
        assert torch.allclose(starts.history[:, -1], starts.error, rtol=1e-2)
    assert np.mean(np.array(errors) > NOISE) < 0.1


def test_nor_does_the_drop_in_from_its_singular_vectors():
    tensors = [unequal(seed) for seed in range(30)]
    assert sum(true_error(x, drop_in.parafac(x, 7)) > NOISE for x in tensors) <= 1


def test_nor_does_a_rank_that_a_scan_has_padded():
    scan = cp.scan_ranks(unequal(0), [6, 7, 8], n_starts=10, seed=0, max_iter=200)
    assert (scan[7].starts.error > NOISE).sum() <= 1 and (scan[6].starts.error > NOISE).all()


def test_nor_does_a_batch_of_tensors():
    x = np.stack([unequal(seed) for seed in range(6)])
    starts = cp.decompose(x, 7, batch_dims=1, n_starts=4, seed=0, max_iter=200).starts
    assert (starts.error > NOISE).sum() <= 1


def test_most_starts_complete_such_a_tensor():
    x = unequal(0)
    seen = np.random.default_rng(0).random(x.shape) < 0.7
    starts = cp.decompose(x, 7, mask=seen, n_starts=10, seed=0, max_iter=130).starts
    unseen = np.linalg.norm((host(starts.to_tensor()) - x)[:, ~seen], axis=1)
    unseen /= np.linalg.norm(x[~seen])
    assert np.median(unseen) < 2 * NOISE and unseen.max() < 0.2


@pytest.mark.parametrize("seed", [0, 196, 264])
def test_a_run_that_cannot_converge_gets_a_second_chance(seed):
    x = FAMILIES["a short mode"](seed)
    assert true_error(x, cp.decompose(x, 7, seed=seed, tol=0, max_iter=150)) < NOISE


def split_start():
    """The first component in two halves, and none for the last, which lives on other rows."""
    factors = [np.abs(f) for f in random_factors((9, 8, 7), 3)]
    for factor in factors:
        factor[:3, :2] = factor[3:, 2] = 0
    start = [f[:, [0, 1, 0]] for f in factors]
    start[0][:6, 0] = start[0][6:, 2] = 0
    return reconstruct(factors), start


@pytest.mark.parametrize("constraints", [None, prox.NonNegative()], ids=repr)
def test_a_stationary_point_with_a_split_component_is_left(constraints):
    x, start = split_start()
    fit, paper = (
        cp.decompose(x, 3, init=start, constraints=constraints, method=method)
        for method in ("accelerated", "als")
    )
    assert true_error(x, fit) < 1e-6 and paper.error > 0.01


def test_a_fit_that_has_reached_its_target_is_left_alone():
    x, start = split_start()
    assert cp.decompose(x, 3, init=start, target_error=0.9).error > 0.01


def test_a_start_fares_the_same_alone():
    x = unequal(0)
    init = cp.decompose(x, 7, n_starts=8, seed=0, max_iter=0).starts.factors
    together = cp.decompose(x, 7, init=init).starts
    for s in range(8):
        alone = cp.decompose(x, 7, init=[factor[s] for factor in init])
        assert torch.allclose(alone.history, together.history[s, : alone.n_iter], rtol=1e-4)


@pytest.mark.parametrize("family", ["real", "a subspace"])
def test_a_run_that_is_resumed_around_an_exchange_takes_the_very_same_steps(family, tmp_path):
    x, options = FAMILIES[family](0 if family == "real" else 2), {"n_starts": 12, "seed": 0}
    whole = cp.decompose(x, 7, **options).starts
    for steps in (23, 24, 25, 1000):
        resumed = cp.decompose(x, 7, max_iter=steps, checkpoint=tmp_path / "run", **options).starts
    assert torch.equal(resumed.history, whole.history)
    assert (whole.history[:, 23] < whole.history[:, 22] / 1.5).any()


def test_no_start_is_dropped_before_it_has_had_its_chance():
    seen = np.random.default_rng(0).random((16, 15, 14)) < 0.6
    options = {"mask": seen, "n_starts": 8, "keep": 1, "max_iter": 100}
    errors = [cp.decompose(unequal(seed), 7, seed=seed, **options).error for seed in range(4)]
    assert max(errors) < NOISE
