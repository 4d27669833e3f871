"""The free energy, against a dense textbook formula, and what it does for missing entries."""

import shutil
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.datasets import load_sample_image
from support import released
from support.textbook_cp import host, low_rank, random_factors, reconstruct, true_error
from tensorly import datasets

from torchbsum import cp, prox
from torchbsum import tensorly as drop_in
from torchbsum._data._masked import Masked
from torchbsum.core._run._loop import Observer
from torchbsum.cp import _job

erasing = pytest.mark.filterwarnings("ignore:.*components at zero")
SHAPE = (12, 11, 10)
X = 3 + low_rank(SHAPE, 2, noise=0.2)
SEEN = np.random.default_rng(0).random(SHAPE) < 0.5
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, SHAPE)


def listed(x, seen):
    return torch.sparse_coo_tensor(np.argwhere(seen).T, x[seen], x.shape, check_invariants=True)


def unseen_error(x, model, seen):
    """Over that of the mean."""
    return np.linalg.norm((host(model) - x)[~seen]) / np.linalg.norm(x[seen].mean() - x[~seen])


@pytest.fixture
def steps(monkeypatch):
    """The values and the objective after each step of a call's main run."""
    log = []

    class Log(Observer):
        def __init__(self, _):
            pass

        def after_step(self, run):
            log.append((run.values(), run.ledger.objective.copy()))

    monkeypatch.setattr("torchbsum._front._job.Callback", Log)
    return log


def free_energy(x, seen, values):
    """Entry by entry, from the first start's slots, with the KL divergence written out."""
    means = [host(value[0]) for value in values[:3]]
    rank = means[0].shape[1]
    pairs = np.indices((rank, rank)).reshape(2, -1) if np.iscomplexobj(x) else np.triu_indices(rank)
    moments, divergence = [], 0
    for mean, table in zip(means, values[3:6], strict=True):
        covariances = np.zeros((len(mean), rank, rank), x.dtype)
        covariances[:, pairs[1], pairs[0]] = host(table[0])[:-rank].T
        covariances[:, pairs[0], pairs[1]] = host(table[0])[:-rank].T.conj()
        moments.append(covariances + mean[:, :, None] * mean[:, None].conj())
        squares = moments[-1].diagonal(0, 1, 2).real
        prior = squares.mean(0)
        divergence += (squares / prior + np.log(prior) - 1).sum()
        divergence -= np.linalg.slogdet(covariances)[1].sum()
    model, second = reconstruct(means), np.einsum("irs,jrs,krs->ijk", *moments).real

    def expected(target):
        return np.abs(target) ** 2 - 2 * (np.conj(target) * model).real + second

    temperature, faint = host(values[6][0])
    holes = expected(x[seen].mean())[~seen].mean() / x[seen].var()
    exponent = temperature * (divergence + faint * np.log1p(holes)) / seen.sum()
    return expected(x)[seen].sum() * np.exp(exponent)


@pytest.mark.parametrize("layout", ["masked", "listed", "weights", "few holes", "complex", "exact"])
def test_the_objective_is_the_free_energy_and_never_rises(layout, steps, monkeypatch, device):
    x = X + 1j * low_rank(SHAPE, 1, 5) if layout == "complex" else X
    x = 3 + low_rank(SHAPE, 2, noise=1e-5) if layout == "exact" else x
    call = {
        "listed": {"x": listed(x, SEEN), "absent": "missing"},
        "weights": {"x": x, "entry_weights": SEEN * 1.0},
    }.get(layout, {"x": x, "mask": SEEN})
    if layout == "few holes":
        monkeypatch.setattr(Masked, "lists_holes", lambda data, _: data.counts is not None)
    fit = cp.decompose(rank=3, seed=0, tol=1e-12, max_iter=15, device=device, **call)
    objectives = np.array([objective[0] for _, objective in steps])
    rounding = 1e-4 if layout == "exact" else 1e-9  # the oracle's own
    assert float(fit.objective) == pytest.approx(free_energy(x, SEEN, steps[-1][0]), rel=rounding)
    assert (np.diff(objectives) <= rounding * objectives[1:]).all() and fit.bounded
    assert float(fit.history[-1]) == pytest.approx(true_error(x, fit, SEEN), rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": prox.L1(0.1)},
        {"constraints": {0: prox.NonNegative()}},
        {"entry_weights": WEIGHTS},
        {"loss": "huber"},
        {"loss": "huber", "huber_delta": 0.05},
        {"loss": "bernoulli", "x": X > 3},
        {"init": random_factors(SHAPE, 3), "fixed_modes": [2]},
    ],
    ids=lambda options: next(iter(options)),
)
@erasing
@pytest.mark.filterwarnings("ignore:.*(their mean is|mean does)")
def test_no_plain_sweep_raises_it(options, steps, monkeypatch):
    """Without extrapolation, nothing would undo a rise."""
    monkeypatch.setattr(_job, "run_blocks", partial(_job.run_blocks, plain=True))
    cp.decompose(**{"x": X} | options, rank=3, mask=SEEN, seed=0, tol=0, max_iter=12, ridge=1e-300)
    objectives = np.array([objective[0] for _, objective in steps])
    assert len(objectives) == 12 and (np.diff(objectives) <= 1e-12 * objectives[1:]).all()


@pytest.mark.parametrize("constraints", [None, prox.NonNegative()], ids=repr)
@erasing
def test_a_photo_with_hidden_pixels_is_filled_and_a_tighter_tol_does_no_harm(constraints):
    x = load_sample_image("flower.jpg")[::8, ::8] / 255
    seen = np.broadcast_to(np.random.default_rng(0).random((*x.shape[:2], 1)) < 0.5, x.shape)
    options = {"mask": seen, "constraints": constraints, "seed": 0, "max_iter": 300}
    usual, tight = (cp.decompose(x, 12, tol=tol, **options).to_tensor() for tol in (None, 1e-10))
    assert unseen_error(x, usual, seen) < 0.5
    assert unseen_error(x, tight, seen) < 1.02 * unseen_error(x, usual, seen)


def geometric_mean_ratio(x, truth, seen, calls):
    """Of two calls' errors in the holes, over tensors on the leading axis."""
    fits = (cp.decompose(x, mask=seen, batch_dims=1, seed=0, **call) for call in calls)
    first, second = (((host(f.to_tensor()) - truth) ** 2 * ~seen).sum((1, 2, 3)) for f in fits)
    return np.exp(np.log(first / second).mean() / 2)


@erasing
@pytest.mark.filterwarnings("ignore:.*(degenerate|mean does|larger on the missing)")
def test_a_high_rank_does_not_run_wild_in_a_few_missing_fibres():
    """Car parks by days by hours. Little but the first component carries over to another day."""
    rng, tensors = np.random.default_rng(0), []
    for _ in range(8):
        hours = np.exp(-(((np.linspace(0, 1, 18)[:, None] - rng.random(30)) / 0.4) ** 2))
        parks = rng.lognormal(0, 1, (30, 1)) * rng.random((30, 30)) ** 4
        days = rng.random((60, 30)) ** 4
        parks[:, 0] += parks.sum(1)
        days[:, 0] += 1
        tensors.append(reconstruct([parks, days, hours]) * rng.normal(1, 0.05, (30, 60, 1)))
    x = np.stack(tensors)
    seen = np.broadcast_to(rng.random((8, 30, 60, 1)) > 0.03, x.shape)
    assert geometric_mean_ratio(x, x, seen, [{"rank": 12}, {"rank": 1, "method": "als"}]) < 1.5


@erasing
@pytest.mark.filterwarnings("ignore:.*(degenerate|mean does|larger on the missing)")
def test_the_mean_does_not_flatten_missing_fibres_that_the_model_predicts_well():
    rng, shape = np.random.default_rng(0), (20, 20, 16)
    truth = np.stack(
        [reconstruct([rng.lognormal(0, 1, (rows, 2)) for rows in shape]) for _ in range(32)]
    )
    truth /= truth.std((1, 2, 3), keepdims=True)
    x = truth + 0.15 * rng.standard_normal((32, 20, 20, 1))
    seen = np.broadcast_to(rng.random((32, 20, 20, 1)) > 0.05, x.shape)
    calls = [{"rank": 2}, {"rank": 2, "ridge": 0, "n_starts": 4}]
    assert geometric_mean_ratio(x, truth, seen, calls) < 1.1


def test_ratings_that_follow_a_power_law_are_predicted_near_their_noise():
    rng = np.random.default_rng(0)
    shape = (300, 100, 6)
    u, v, w = random_factors(shape, 2)
    truth = 3.5 + reconstruct([0.5 * u, v, 1 + 0.2 * w])
    x = truth + 0.3 * rng.standard_normal(shape)
    chances = reconstruct(
        [np.arange(1.0, n + 1)[:, None] ** -a for n, a in zip(shape, (0.6, 0.6, 0), strict=True)]
    )
    seen = rng.random(shape) < 6 * chances
    fit = cp.decompose(listed(x, seen), 3, absent="missing", seed=0)
    assert seen.mean() < 0.1 and np.sqrt(np.mean((host(fit.to_tensor()) - x)[~seen] ** 2)) < 0.4


@pytest.mark.parametrize(
    ("shape", "share"), [((30, 25, 20), 0.08), ((12, 11, 10, 9), 0.12)], ids=["3 modes", "4 modes"]
)
def test_hardly_any_start_ends_with_a_component_that_is_half_right(shape, share):
    """Such a local minimum has an error of 0.3 or more in the holes, and gives no warning."""
    misses = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        truth = reconstruct([rng.standard_normal((rows, 4)) for rows in shape])
        x = truth + 0.05 * truth.std() * rng.standard_normal(shape)
        seen = rng.random(shape) < share
        fit = cp.decompose(x, 4, mask=seen, seed=seed)
        misses += unseen_error(truth, fit.to_tensor(), seen) > 0.05
    assert misses <= 1


@pytest.mark.parametrize("seed", [32, 59, 63, 80])
def test_the_repair_leaves_such_a_minimum(seed):
    rng = np.random.default_rng(1000 + seed)
    truth = reconstruct([rng.standard_normal((rows, 4)) for rows in (30, 25, 20)])
    noise, _ = rng.standard_normal((2, *truth.shape))  # the draws of benchmarks.quality
    seen = rng.random(truth.shape) < 0.1
    fit = cp.decompose(truth + 0.05 * np.sqrt(np.mean(truth**2)) * noise, 4, mask=seen, seed=seed)
    assert unseen_error(truth, fit.to_tensor(), seen) < 0.05


@pytest.mark.parametrize("seed", [19, 114])
def test_no_component_is_left_in_the_holes_while_a_small_one_is_missed(seed):
    rng = np.random.default_rng(1000 + seed)
    truth = reconstruct([rng.standard_normal((20, 8)) * 0.8 ** np.arange(8) for _ in range(3)])
    x = truth + 1e-3 * np.sqrt(np.mean(truth**2)) * rng.standard_normal(truth.shape)
    seen = rng.random(x.shape) < 0.7
    assert unseen_error(x, cp.decompose(x, 8, mask=seen, seed=seed).to_tensor(), seen) < 2e-3


@pytest.mark.parametrize("layout", ["masked", "listed", "weights", "batch"])
@pytest.mark.parametrize("seed", [2, 75, 138, 362])
@pytest.mark.filterwarnings("ignore:.*(degenerate|mean does|larger on the missing)")
def test_no_component_hides_in_a_masked_band(seed, layout):
    """Four overlapping peaks at rank 3. Without the repair, these end 10 to 21% too high."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-0.5 * ((np.arange(30.0)[:, None] - [0, 4, 9, 16]) / [2, 5, 3, 6]) ** 2)
    truth = reconstruct([1 + 0.2 * rng.standard_normal((20, 4)), peaks, rng.random((7, 4))])
    x = truth + 0.02 * truth.std() * rng.standard_normal(truth.shape)
    seen = (np.arange(30)[:, None] >= 5 - 2 * np.arange(7)) & (rng.random(x.shape) > 0.2)
    call = {
        "masked": {"x": x, "mask": seen},
        "listed": {"x": listed(x, seen), "absent": "missing"},
        "weights": {"x": x, "entry_weights": seen * 1.0},
        "batch": {"x": np.stack([x, 2 * x]), "mask": seen, "batch_dims": 1},
    }[layout]
    best = cp.decompose(x, 3, mask=seen, method="als", n_starts=12, max_iter=300, seed=0)
    assert (cp.decompose(rank=3, seed=seed, **call).error < 1.04 * true_error(x, best, seen)).all()


@pytest.mark.parametrize("seed", [10, 166])
def test_a_non_negative_component_that_the_first_sweeps_erase_comes_back(seed):
    """It fits little until the others give way. Without it, the error is 27% higher."""
    x, options = datasets.load_IL2data().tensor, {"constraints": prox.NonNegative(), "seed": seed}
    fit = cp.decompose(x, 3, **options)
    best = cp.decompose(x, 3, method="als", n_starts=4, max_iter=300, **options)
    assert fit.weights.all() and fit.error < 1.03 * true_error(x, best, ~np.isnan(x))


def test_peaks_are_found_where_a_few_slices_hold_most_of_the_observed_entries():
    axes = [np.linspace(0, 1, rows)[:, None] - [0.3, 0.5, 0.7] for rows in (100, 50)]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        truth = reconstruct([rng.random((6, 3)) ** 2, *(np.exp(-100 * axis**2) for axis in axes)])
        x = truth + 0.02 * truth.std() * rng.standard_normal(truth.shape)
        laws = [rng.permutation(np.arange(1.0, rows + 1) ** -0.7)[:, None] for rows in x.shape]
        keys = rng.random(x.shape) / reconstruct(laws)
        seen = keys < np.quantile(keys, 0.08)
        assert unseen_error(truth, cp.decompose(x, 3, mask=seen, seed=seed).to_tensor(), seen) < 0.4


@pytest.mark.parametrize("constraints", [None, prox.NonNegative()], ids=repr)
@pytest.mark.parametrize("rank", [2, 3, 4])
def test_real_data_with_a_few_holes_keep_their_components(rank, constraints):
    x = datasets.load_IL2data().tensor
    fit, pure = (
        cp.decompose(x, rank, constraints=constraints, n_starts=4, seed=0, ridge=r)
        for r in (None, 0)
    )
    assert (fit.weights > 0).all() and fit.error < 1.03 * pure.error


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
def test_it_becomes_least_squares_as_the_noise_vanishes(noise):
    x = low_rank(SHAPE, 3, noise=noise)
    seen = np.broadcast_to(SEEN[..., :1], SHAPE)
    fit, pure = (cp.decompose(x, 3, mask=seen, n_starts=4, seed=0, ridge=r) for r in (None, 0))
    distance = torch.dist(fit.to_tensor(), pure.to_tensor()) / np.linalg.norm(x)
    assert distance < 0.1 * noise + 1e-10


def test_holes_on_a_high_baseline_are_filled_in_single_precision():
    signal = low_rank(SHAPE, 2)
    x = (1e4 + signal / signal.std()).astype(np.float32)
    assert unseen_error(x, cp.decompose(x, 3, mask=SEEN, seed=0).to_tensor(), SEEN) < 0.01


def test_a_peak_that_has_saturated_the_detector_keeps_its_height():
    rng = np.random.default_rng(0)
    peak = np.exp(-0.5 * (np.arange(-15, 15)[:, None] / 3) ** 2)
    truth = reconstruct([rng.random((10, 1)), peak, peak])
    x = truth + 0.003 * rng.standard_normal(truth.shape)
    with pytest.warns(UserWarning, match="times larger on the missing") as said:
        fit = cp.decompose(x, 1, mask=truth < 0.1, constraints=prox.NonNegative(), seed=0)
    assert float(fit.to_tensor().max()) == pytest.approx(truth.max(), rel=0.05)
    assert not any(word in str(said[0].message) for word in ("NonNegative", "rank.", "lower rank"))


def test_a_released_checkpoint_with_holes_keeps_its_steps_and_goes_on(tmp_path):
    stored = released.STORED / "checkpoints" / "accelerated-mask.pt"
    record = torch.load(stored, weights_only=True)["run"]
    options = {"mask": released.OBSERVED, "checkpoint": shutil.copy(stored, tmp_path), "tol": None}
    kept = released.decompose("accelerated", max_iter=released.SAVED_AFTER, **options).starts
    factors = record["waves"][0]["values"]
    torch.testing.assert_close(kept.to_tensor(), torch.einsum("sir,sjr,skr->sijk", *factors))
    fit = released.decompose("accelerated", max_iter=500, **options)
    torch.testing.assert_close(fit.starts.history[:, : released.SAVED_AFTER], record["history"].T)
    fresh = released.decompose("accelerated", mask=released.OBSERVED, tol=None, max_iter=500)
    assert fit.converged and float(fit.error) == pytest.approx(float(fresh.error), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"constraints": prox.SquaredL2(0.1)}], ids=repr)
@erasing
def test_a_resumed_run_takes_the_very_same_steps(options, tmp_path):
    options = {"mask": np.broadcast_to(SEEN[..., :1], SHAPE), "n_starts": 3, "seed": 0, **options}
    whole = cp.decompose(X, 4, **options).starts
    for steps in (1, 23, 24, 45, 1000):
        resumed = cp.decompose(X, 4, max_iter=steps, checkpoint=tmp_path / "run", **options).starts
    assert torch.equal(resumed.history, whole.history)
    assert all(map(torch.equal, resumed.factors, whole.factors))


def messages(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(warning.message) for warning in said)


def test_a_completion_that_is_no_better_than_the_mean_gets_a_warning_that_names_the_tensor():
    x = np.stack([X, 3 + np.random.default_rng(0).standard_normal(SHAPE), X])
    said = messages(cp.decompose, x, 3, mask=SEEN, batch_dims=1, seed=0)
    assert "mean does" in said and "That holds for 1 of the 3 tensors: 1." in said
    assert "mean does" in messages(drop_in.parafac, x[1], 3, mask=SEEN)
    assert "mean does" in messages(cp.scan_ranks, x[1], [1], mask=SEEN, seed=0)


def test_erased_components_get_advice_that_the_caller_can_follow():
    assert "ridge=0" in messages(cp.decompose, X, 6, mask=SEEN, seed=0)
    said = messages(drop_in.parafac, X, 6, mask=SEEN)
    assert "at zero" in said and "ridge=" not in said


def test_a_fit_that_is_worse_than_a_constant_or_its_start_gets_a_warning():
    said = messages(cp.decompose, X, 2, constraints=prox.Box(0, 0.1), seed=0)
    assert "further from the data than their mean" in said
    overfitted = cp.decompose(X, 9, mask=SEEN, method="als", max_iter=50, seed=0)
    assert "than its init" in messages(cp.decompose, X, 9, mask=SEEN, init=overfitted)


def test_advice_for_complex_data_leaves_out_signs():
    a, b = np.eye(2)
    x = 1j * reconstruct([np.c_[a, a, b], np.c_[a, b, a], np.c_[b, a, a]])  # it has no best fit
    said = messages(cp.decompose, x, 2, method="als", seed=0)
    assert "degenerate" in said and "NonNegative" not in said


def test_poisson_leaves_the_svd_start_and_tells_of_a_count_that_it_cannot_explain():
    rng = np.random.default_rng(0)
    x = np.zeros((30, 25, 20))
    np.add.at(x, tuple(rng.zipf(1.4, 80) % n for n in x.shape), 1)
    for method in ("accelerated", "als"):
        fit = cp.decompose(x, 3, loss="poisson", init="svd", seed=0, method=method)
        assert fit.error < 1 and (fit.predict(np.argwhere(x).T) > 0).all()
    init = [np.array([[1.0], [0]]), np.ones((2, 1)), None]
    options = {"loss": "poisson", "init": init, "fixed_modes": [0, 1]}
    assert "infinite" in messages(cp.decompose, np.ones((2, 2, 1)), 1, **options)


def test_the_repair_follows_the_seed():
    x = low_rank(SHAPE, 3, noise=0.1)
    init = [f * [1, 1, 0] for f in random_factors(SHAPE, 3)]
    one, same, other = (cp.decompose(x, 3, init=init, seed=seed).history for seed in (1, 1, 2))
    assert torch.equal(one, same) and not torch.equal(one[:17], other[:17])


@pytest.mark.parametrize("size", [30, 1e5])
def test_outliers_are_not_taken_for_noise(size):
    rng = np.random.default_rng(0)
    truth = low_rank(SHAPE, 2)
    x = truth + 0.05 * rng.standard_normal(SHAPE)
    x += size * rng.standard_normal(SHAPE) * (rng.random(SHAPE) < 0.04)
    seen = rng.random(SHAPE) < 0.7
    fit = cp.decompose(x, 2, mask=seen, loss="huber", seed=0)
    assert np.sqrt(np.mean((host(fit.to_tensor()) - truth)[~seen] ** 2)) < 0.03


def test_a_new_sample_with_too_few_entries_gets_the_smallest_scores():
    _, b, c = (f / np.linalg.norm(f, axis=0) for f in random_factors(SHAPE, 3))
    seen = SEEN.copy()
    seen[0] = False
    seen[0, [1, 4], [2, 7]] = True
    fit = cp.decompose(X, 3, mask=seen, init=[None, b, c], fixed_modes=[1, 2], max_iter=2)
    expected = np.linalg.pinv(b[[1, 4]] * c[[2, 7]]) @ X[0][seen[0]]
    np.testing.assert_allclose(host(fit.factors[0][0] * fit.weights), expected, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_data_get_no_warning(dtype):
    assert not messages(cp.decompose, np.full(SHAPE, 3.7, dtype), 1, mask=SEEN, seed=0)
