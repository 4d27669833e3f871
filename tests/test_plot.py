"""What the plots draw, read back from their axes after a real rendering."""

import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from support.textbook_cp import host, low_rank

from torchbsum import BlockOptimizer, cp, minimize, plot, wmmse

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:the .* is degenerate")
X = low_rank((9, 8, 7), 2, noise=0.1)


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
    finally:
        pyplot.close("all")


def curves(ax):
    """The heights of the lines, without the rows' baselines."""
    return [line.get_ydata() for line in ax.lines if line.get_zorder() > 0]


def test_convergence_shows_each_start_as_far_as_it_went(device):
    fit = cp.decompose(X, 2, n_starts=3, seed=0, tol=1e-5, device=device)
    ax = Figure().subplots()
    assert plot.convergence(fit, ax=ax) is ax and not pyplot.get_fignums()
    *starts, best = curves(ax)
    for drawn, history, steps in zip(starts, fit.starts.history, fit.starts.n_iter, strict=True):
        np.testing.assert_array_equal(drawn, host(history[:steps]))
    np.testing.assert_array_equal(best, host(fit.history))
    low, high = ax.get_ylim()
    assert all(low < drawn[-1] <= high for drawn in starts)


def test_convergence_takes_batches_and_other_results():
    batch = cp.decompose(np.stack([X, -X]), 2, n_starts=3, batch_dims=1, max_iter=4)
    assert len(curves(plot.convergence(batch))) == 3 * 2 + 2
    solution = wmmse.solve(np.random.default_rng(0).standard_normal((2, 1, 1, 3)), 1.0, 0.1)
    assert "sum rate" in plot.convergence(solution).get_ylabel()
    w = torch.nn.Parameter(torch.ones(2))
    result = minimize(BlockOptimizer([w]), lambda: (w**4).sum() - 1, max_iter=5)
    ax = plot.convergence(result)
    assert (ax.get_ylabel(), ax.get_yscale()) == ("objective", "linear")


@pytest.mark.parametrize("options", [{"max_iter": 0}, {"max_iter": 1}, {"max_iter": 30, "tol": 0}])
@pytest.mark.parametrize("x", [np.zeros((3, 1, 2)), np.ones((3, 3))])
def test_trivial_fits_can_be_drawn(x, options):
    fit = cp.decompose(x, 2, n_starts=2, seed=0, **options)
    assert len(curves(plot.convergence(fit))[-1]) == fit.n_iter
    assert len(plot.factors(fit)) == x.ndim


def test_nan_leaves_a_gap():
    fit = cp.decompose(X, 2, max_iter=25, tol=0, seed=0)
    fit.history[3] = fit.factors[0][2, 0] = torch.nan
    assert np.isnan(curves(plot.convergence(fit))[0]).sum() == 1
    assert np.isnan(curves(plot.factors(fit)[0])).sum() == 1
    plot.convergence(replace(fit, history=fit.history * torch.nan))


@pytest.mark.parametrize("is_complex", [False, True])
def test_factors_shows_every_column_in_its_row(is_complex, device):
    x = low_rank((9, 30, 7), 2, is_complex=is_complex)
    fit = cp.decompose(x, 2, max_iter=5, seed=0, device=device)
    axes = plot.factors(fit, names="abc")
    assert [ax.get_title() for ax in axes] == ["a", "b", "c"]
    for ax, factor in zip(axes, fit.factors, strict=True):
        drawn = np.reshape(curves(ax), (2, -1, len(factor))) + np.arange(2)[:, None, None]
        columns = drawn[:, -1] + 1j * drawn[:, 0] * is_complex
        np.testing.assert_allclose(columns.T / np.linalg.norm(columns, axis=1), host(factor))


def test_factors_picks_from_a_batch_and_takes_plain_pairs():
    fit = cp.decompose(np.stack([X, X**2]), 2, batch_dims=1, max_iter=3)
    with pytest.raises(ValueError, match=r"batch of shape \(2,\), as index=\(0,\)"):
        plot.factors(fit)
    pair = (None, [host(factor[1]) for factor in fit.factors])
    grid = Figure().subplots(3, 1)
    assert plot.factors(pair, axes=grid) == list(grid)
    np.testing.assert_allclose(curves(plot.factors(fit, index=1)[2]), curves(grid[2]))


@pytest.mark.parametrize(("n_starts", "holdout"), [(1, None), (3, 0.2)])
def test_rank_scan_shows_the_table(n_starts, holdout):
    scan = cp.scan_ranks(X, [1, 2, 4], n_starts=n_starts, holdout=holdout, max_iter=10, seed=0)
    scan = replace(scan, degenerate=torch.tensor([False, False, True]))
    errors, agreement, core = plot.rank_scan(scan)
    lines = {line.get_label(): line.get_xydata() for line in errors.lines}
    np.testing.assert_array_equal(lines["best start"].T, [scan.ranks, scan.error.tolist()])
    np.testing.assert_array_equal(lines["degenerate"], lines["best start"][2:])
    if holdout:
        np.testing.assert_array_equal(lines["held out"][:, 1], scan.holdout_error)
        assert len(lines["other starts"]) == 9
    np.testing.assert_array_equal(curves(agreement)[0], scan.agreement)
    np.testing.assert_array_equal(curves(core)[0], scan.core_consistency.clamp(min=0))


def test_bad_arguments_are_named():
    scan = cp.scan_ranks(X, [1, 2], n_starts=1, max_iter=1)
    for draw in (plot.convergence, plot.factors):
        with pytest.raises(TypeError, match=r"one rank of a scan such as scan\[3\]"):
            draw(scan)
    with pytest.raises(TypeError, match="scan must come from"):
        plot.rank_scan(scan[1])
    with pytest.raises(ValueError, match="axes must be 3 matplotlib axes"):
        plot.factors(scan[1], axes=Figure().subplots())
    with pytest.raises(ValueError, match="one name for each of 3 modes"):
        plot.factors(scan[1], names=["a"])
    with pytest.raises(ValueError, match="index=None"):
        plot.factors(scan[1], index=0)


def test_matplotlib_is_an_extra():
    script = (
        "import sys; from torchbsum import *\n"
        "assert not {'matplotlib', 'scipy', 'tensorly'} & set(sys.modules)\n"
        "sys.modules['matplotlib'] = None; from torchbsum import plot"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.endswith("needs matplotlib: pip install matplotlib\n")
