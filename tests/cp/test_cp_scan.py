"""Scans over ranks: the fits, their grouping, held-out entries and bad input."""

import dataclasses
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from support.textbook_cp import METHODS, host, low_rank, random_factors, reconstruct, true_error

from torchbsum import cp, prox
from torchbsum.core._run._progress import Bar
from torchbsum.cp._options import Options
from torchbsum.cp._scan import _holdout
from torchbsum.cp._scan._job import ScanJob
from torchbsum.cp._scan._suggestion import Evidence, suggestion

SHAPE = (9, 8, 7)
X = low_rank(SHAPE, 3, noise=0.05)
MASK = np.random.default_rng(0).random(SHAPE) > 0.3
POSITIVE = reconstruct([np.abs(f) for f in random_factors(SHAPE, 3, seed=5)])


@pytest.fixture(autouse=True)
def _allow_degenerate_scans():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best fit is degenerate")
        yield


def job(x, ranks, n_starts=3, **options):
    return ScanJob(x, ranks, Options(n_starts=n_starts, **options))


@pytest.mark.parametrize(
    ("x", "options"),
    [
        *((X, {"method": method}) for method in METHODS),
        (X, {"init": "svd"}),
        (X, {"mask": MASK}),
        (np.where(MASK, X, np.nan), {}),
        (X, {"memory_limit": "500kB"}),
        (low_rank((5, 4, 6, 3), 2, noise=0.1, is_complex=True), {}),
        (low_rank((9, 8), 5), {}),
        (POSITIVE, {"constraints": prox.NonNegative()}),
        (POSITIVE, {"constraints": prox.NonNegative(), "mask": MASK}),
        (X, {"constraints": prox.L1(0.3)}),
        (X, {"constraints": {0: prox.SquaredL2(0.1), 2: prox.ElasticNet(0.1, 0.1)}}),
        (POSITIVE, {"constraints": prox.Box(0.1, 5.0)}),
        (POSITIVE, {"constraints": {1: prox.Simplex(dim=0)}}),
        (POSITIVE, {"constraints": {1: prox.Simplex(dim=1)}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*components at zero")
def test_each_rank_runs_as_it_would_alone(x, options, device):
    options = {"n_starts": 3, "seed": 4, "max_iter": 6, "tol": 0, "device": device} | options
    scan = cp.scan_ranks(x, [1, 2, 4], **options)
    assert scan.ranks == list(scan) == [1, 2, 4]
    for position, (rank, fit) in enumerate(scan.items()):
        alone = cp.decompose(x, rank, **options)
        assert fit.starts.weights.shape == (3, rank)
        assert fit.weights.device.type == device.type
        torch.testing.assert_close(fit.starts.history, alone.starts.history)
        torch.testing.assert_close(fit.starts.weights, alone.starts.weights, rtol=1e-6, atol=1e-6)
        torch.testing.assert_close(fit.to_tensor(), alone.to_tensor(), rtol=1e-6, atol=1e-6)
        errors = host(alone.starts.error)
        assert scan.error[position].item() == pytest.approx(alone.error.item())
        assert scan.spread[position].item() == pytest.approx(np.ptp(errors), abs=1e-9)


def test_ranks_are_grouped_only_where_padding_is_harmless_and_pays():
    ranks = [1, 2, 3, 4]
    assert job(X, ranks).groups == job(X, ranks, constraints=prox.L1(1.0)).groups == [ranks]
    for reviving in (prox.Box(0.1, 1.0), prox.Simplex(dim=0)):
        assert job(X, ranks, constraints=reviving).groups == [[1], [2], [3], [4]]
    large = np.zeros((100, 100, 100), dtype=np.float32)
    assert job(large, [1, 2, 40], n_starts=4).groups == [[1, 2], [40]]
    assert len(job(X, ranks, n_starts=40, memory_limit="1MB").groups) > 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(60, 4, 5), (4, 60, 5), (3, 3, 3, 70)])
def test_a_long_mode_is_shortened_at_no_loss(shape, dtype, device):
    x = low_rank(shape, 2, noise=0.1, is_complex=dtype == np.complex128)
    x = np.asfortranarray(x.astype(dtype))
    assert job(x, [1, 2]).shortened.tensor.numel() == (x.size // max(shape)) ** 2
    fit = cp.scan_ranks(x, [1, 2], n_starts=3, seed=0, device=device)[2]
    alone = cp.decompose(x, 2, n_starts=3, seed=0, device=device)
    assert fit.error.item() == pytest.approx(true_error(x, fit), rel=1e-5)
    assert fit.error.item() == pytest.approx(alone.error.item(), rel=1e-4)
    torch.testing.assert_close(fit.weights, alone.weights, rtol=5e-3, atol=0)
    torch.testing.assert_close(fit.factors, alone.factors, rtol=0, atol=5e-3)


def test_a_long_mode_keeps_its_constraint_and_its_holes():
    x = np.abs(low_rank((60, 4, 5), 2))
    assert job(x, [2], constraints={0: prox.NonNegative()}).shortened is None
    assert job(np.where(x > 0.1, x, np.nan), [2]).shortened is None
    fit = cp.scan_ranks(x, [2], n_starts=2, seed=0, constraints={1: prox.Simplex(dim=0)})[2]
    np.testing.assert_allclose(fit.factors[1].sum(0), 1)
    assert fit.error.item() == pytest.approx(true_error(x, fit))


def test_the_evidence_points_to_the_true_rank(device):
    x = low_rank((12, 11, 10), 3, noise=0.3)
    scan = cp.scan_ranks(x, range(1, 7), n_starts=4, holdout=0.2, seed=0, tol=1e-5, device=device)
    assert scan.ranks[scan.holdout_error.argmin()] == 3
    assert (scan.error.diff() < 0).all()
    assert scan.agreement[2] > 0.99 > 0.9 > scan.agreement[5]
    assert scan.core_consistency[2] > 95 > 50 > scan.core_consistency[5]
    header, *rows = repr(scan).splitlines()
    assert header.split()[:4] == ["rank", "error", "held", "out"]
    assert [float(row.split()[1]) for row in rows] == pytest.approx(scan.error.tolist(), rel=1e-4)


@pytest.mark.parametrize("holes", ["none", "mask", "nan"])
def test_the_holdout_error_is_that_of_a_fit_that_never_saw_the_entries(holes, device, monkeypatch):
    drawn, draw = [], _holdout._training_mask
    monkeypatch.setattr(_holdout, "_training_mask", lambda *a: drawn.append(draw(*a)) or drawn[0])
    observed = np.ones(SHAPE, dtype=bool) if holes == "none" else MASK
    x = np.asfortranarray(np.where(observed, X, np.nan if holes == "nan" else 1e6))
    options = {"n_starts": 2, "seed": 0, "max_iter": 8, "device": device}
    mask = MASK if holes == "mask" else None
    scan = cp.scan_ranks(x, [2, 3], holdout=0.25, mask=mask, **options)
    kept = drawn[0].numpy()
    assert not (kept & ~observed).any()
    assert 1 - kept.sum() / observed.sum() == pytest.approx(0.25, abs=0.06)
    for rank, error in zip(scan, scan.holdout_error.tolist(), strict=True):
        blind = cp.decompose(X, rank, mask=kept, **options)
        assert error == pytest.approx(true_error(X, blind, observed & ~kept))
        assert scan[rank].error.item() == pytest.approx(true_error(X, scan[rank], observed))


def test_holdout_leaves_every_slice_an_entry():
    """An emptied slice would warn, and its entries could only be predicted as 0."""
    x = np.ones((40, 2, 2))
    x[5, 1:] = np.nan
    kept = _holdout._training_mask(job(x, [1]).data, 0.7, np.random.default_rng(0), 2**20).numpy()
    assert kept.any((1, 2)).all() and kept.mean() < 0.6 and not kept[5, 1:].any()


def test_degenerate_ranks_are_flagged_in_one_warning(device):
    (a, b), (c, d), (e, f) = (factor.T for factor in random_factors((5, 5, 5), 2))
    triples = [(a, c, f), (a, d, e), (b, c, e)]  # of rank 3, yet a limit of tensors of rank 2
    x = sum(np.einsum("i,j,k", *triple) for triple in triples)
    with pytest.warns(UserWarning, match="degenerate at rank 2: .*NonNegative") as caught:
        scan = cp.scan_ranks(x, [1, 2], n_starts=2, seed=0, max_iter=300, device=device)
    assert [warning.filename for warning in caught] == [__file__]
    assert scan.degenerate.tolist() == [False, True]
    assert repr(scan).endswith("degenerate")


def test_ctrl_c_returns_the_ranks_begun(monkeypatch):
    def update(bar, run):
        if bar.label.startswith("fit rank 2") and run.step == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "after_step", update)
    with pytest.warns(UserWarning, match="interrupted"):
        scan = cp.scan_ranks(POSITIVE, [1, 2, 3], constraints=prox.Box(0.1, 9.0), holdout=0.1)
    assert scan.ranks == [1, 2]
    assert scan[2].status == "interrupted"
    assert scan.holdout_error.isnan().all()
    assert repr(scan).endswith("interrupted")


def test_each_batch_of_ranks_shows_a_bar(capsys):
    cp.scan_ranks(X, [1, 2], max_iter=3, constraints=prox.Box(0.1, 9.0), progress=True)
    assert capsys.readouterr().err.count("1/3") >= 2


def test_a_checkpointed_scan_resumes_to_the_unbroken_result(tmp_path, device, monkeypatch):
    options = {"n_starts": 2, "seed": 0, "tol": 0, "holdout": 0.2, "device": device}
    unbroken = cp.scan_ranks(X, [1, 3], max_iter=8, **options)
    options["checkpoint"] = tmp_path / "scan"
    cp.scan_ranks(X, [1, 3], max_iter=5, **options)
    steps = []
    monkeypatch.setattr(Bar, "leeway", lambda bar, run: 1)
    monkeypatch.setattr(Bar, "after_step", lambda bar, run: steps.append(run.step))
    resumed = cp.scan_ranks(X, [1, 3], max_iter=8, **options)
    assert steps == [6, 7, 8] * 2
    torch.testing.assert_close(resumed[3].starts.factors, unbroken[3].starts.factors)
    torch.testing.assert_close(resumed.holdout_error, unbroken.holdout_error)
    with pytest.raises(ValueError, match=r"ranks=\[1, 3\], not \[1, 2, 3\]"):
        cp.scan_ranks(X, [1, 2, 3], **options)
    with pytest.raises(ValueError, match="needs a seed"):
        cp.scan_ranks(X, [1, 3], **options | {"seed": None})
    with pytest.raises(OSError, match="give a new or existing directory"):
        cp.scan_ranks(X, [1, 3], checkpoint=__file__)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_sparse_scan_equals_the_dense_one(is_complex, device):
    x = torch.tensor(low_rank((6, 5, 4, 3), 2, is_complex=is_complex)).to(device)
    x = x * (x.abs() > 0.5)
    sparse, dense = (
        cp.scan_ranks(form, [1, 2, 3], n_starts=3, seed=0, max_iter=5)
        for form in (x.to_sparse(), x)
    )
    for field in ("error", "spread", "agreement", "core_consistency"):
        torch.testing.assert_close(getattr(sparse, field), getattr(dense, field))


@pytest.mark.parametrize(
    ("rank", "noise", "holdout"), [(1, 0.3, None), (2, 0.3, 0.2), (3, 0.05, None), (3, 0, None)]
)
def test_the_planted_rank_is_suggested(rank, noise, holdout):
    x = low_rank((16, 15, 14), rank, noise=noise)
    scan = cp.scan_ranks(x, range(1, 6), n_starts=4, holdout=holdout, seed=0, max_iter=60)
    assert scan.suggested_rank == rank and scan.reason in str(scan)


@pytest.mark.parametrize("holdout", [None, 0.1])
def test_the_rank_is_found_where_no_component_gains_two_percent(holdout):
    x = low_rank((40, 35, 30), 3, noise=3.5)
    scan = cp.scan_ranks(x, range(1, 6), n_starts=3, holdout=holdout, seed=0, max_iter=60)
    assert (scan.error[1:] > 0.98 * scan.error[:-1]).all() and scan.suggested_rank == 3


@pytest.mark.parametrize("rank", [1, 4])
def test_the_rank_of_low_counts(rank):
    rng = np.random.default_rng(0)
    rates = reconstruct([rng.gamma(1, 1, (n, rank)) for n in (40, 50, 30)])
    x = rng.poisson(0.2 * rates / rates.mean()).astype(float)
    scan = cp.scan_ranks(x, range(1, 8), n_starts=3, constraints=prox.NonNegative(), seed=0)
    assert scan.suggested_rank == rank


def test_scatter_after_a_sharp_elbow_makes_no_elbow_of_its_own():
    """The errors are those of three amino acids, with most of the scatter masked."""
    errors = [0.585, 0.348, 0.0174, 0.0118, 0.0109, 0.0105]
    rows = [Evidence(k + 1, error, np.nan, 1.0, 60.0, False) for k, error in enumerate(errors)]
    assert suggestion(rows)[0] == 3


@pytest.mark.parametrize(("ranks", "expected"), [([1, 2, 3, 4], 1), ([1, 4], 4)])
def test_a_rank_is_not_suggested_for_its_components_at_zero(ranks, expected):
    """Only the highest rank has found the second component, and it has erased all others."""
    x = low_rank(SHAPE, 2, noise=0.05)
    with pytest.warns(UserWarning, match="at zero"):
        scan = cp.scan_ranks(x, ranks, mask=MASK, n_starts=2, seed=0)
    assert scan[4].weights.count_nonzero() == 2
    error = torch.full_like(scan.error, 0.6)
    error[-1] = 0.05
    assert dataclasses.replace(scan, error=error).suggested_rank == expected


def test_a_faint_component_is_not_suggested_and_too_short_a_scan_says_so():
    """As scatter in a spectrum, it is real, and lowers the error a little."""
    a, b, c = random_factors((16, 15, 14), 3)
    x = reconstruct([a * [1, 1, 0.01], b, c]) + 0.03 * low_rank((16, 15, 14), 40, seed=1) / 40**0.5
    assert cp.scan_ranks(x, range(1, 5), n_starts=3, seed=0, max_iter=60).suggested_rank == 2
    assert "scan higher ranks" in cp.scan_ranks(x, [1, 2], seed=0).reason


@pytest.mark.parametrize(
    ("consistency", "agreement", "rank", "why"),
    [
        ([100, 99, 70, -5, -9], [1] * 5, 3, "core consistency"),
        ([100, -1, -2, -5, -9], [1, 1, 1, 1, 0.6], 4, "starts disagree"),
    ],
)
def test_without_an_elbow_the_other_signs_decide(consistency, agreement, rank, why):
    rows = [
        Evidence(k + 1, 0.8**k, np.nan, agreement[k], consistency[k], degenerate=False)
        for k in range(5)
    ]
    found, reason = suggestion(rows)
    assert found == rank and why in reason


def test_the_example_chooses_a_rank(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "choose_rank.py"))
    example["main"](max_rank=2, n_starts=2, thinning=20)
    assert capsys.readouterr().out.count("Suggested rank") == 3


def test_odd_but_legitimate_scans():
    scan = cp.scan_ranks(X.tolist(), np.array([3, 1, 3]), n_starts=1, max_iter=0)
    assert scan.ranks == [1, 3] and 2 not in scan and scan.holdout_error is None
    assert scan[torch.tensor(3)] is scan[np.int64(3)]
    assert scan.agreement.isnan().all() and " - " in repr(scan)
    with pytest.raises(KeyError, match=r"rank 0 is not among .*\[1, 3\]"):
        scan[0]
    zeros = cp.scan_ranks(np.zeros((30, 3, 2)), [1, 2], n_starts=2, holdout=0.2)
    assert zeros.error.tolist() == zeros.holdout_error.tolist() == [0, 0]
    tiny = cp.scan_ranks((1e-20 * X).astype(np.float32), [3], n_starts=3, seed=0)
    assert tiny.error.item() < 0.05 and tiny.core_consistency.item() > 99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": 5}, r"ranks must be several integers, such as range\(1, 11\)"),
        ({"ranks": []}, "is empty"),
        ({"ranks": range(3)}, "each of ranks must be an integer of at least 1, got 0"),
        ({"ranks": [1.5]}, "each of ranks"),
        ({"n_starts": 0}, "n_starts"),
        ({"holdout": 10}, "holdout must be a share below 1"),
        ({"holdout": True}, "holdout"),
        ({"holdout": 1e-9}, "hides no entry"),
        ({"init": [np.ones((9, 1))]}, "init must be one of"),
        ({"method": "newton"}, "method"),
        ({"seed": -1}, "seed"),
        ({"memory_limit": "1kB"}, "too small for rank=3"),
        ({"constraints": prox.L1([1.0, 2.0])}, r"factor of shape \(9, 3\)"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, message, monkeypatch):
    monkeypatch.delattr(ScanJob, "run")
    with pytest.raises((TypeError, ValueError), match=message):
        cp.scan_ranks(X, **{"ranks": [2, 3]} | options)
