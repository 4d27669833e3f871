"""What a fit holds, and how a run ends."""

import numpy as np
import pytest
import torch
from support.textbook_cp import host, low_rank, random_factors, reconstruct, true_error

from torchbsum import cp

X = low_rank((7, 6, 5), 3, noise=0.1)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_normal_form_is_the_same_from_every_start(is_complex, device):
    x = low_rank((7, 6, 5), 3, is_complex=is_complex)
    fit = cp.decompose(x, 3, n_starts=4, seed=0, device=device)
    weights, factors = fit
    assert weights.shape == (3,) and (weights.diff() <= 0).all()
    assert fit.error == fit.starts.error.min()
    exact = fit.starts.error < 1e-10
    assert exact.sum() > 1
    for factor, of_all in zip(factors, fit.starts.factors, strict=True):
        np.testing.assert_allclose(np.linalg.norm(host(factor), axis=0), 1)
        torch.testing.assert_close(of_all[exact], factor.expand_as(of_all[exact]))
    np.testing.assert_allclose(host(fit.to_tensor()), x, atol=1e-10)


def test_an_init_is_kept_and_continued(device):
    factors, weights = random_factors(X.shape, 3), np.array([3.0, -2.0, 0.5])
    init = (weights.copy(), [f.copy() for f in factors])
    start = cp.decompose(X, 3, init=init, method="als", max_iter=0, device=device)
    np.testing.assert_allclose(host(start.to_tensor()), reconstruct(factors, weights))
    assert start.n_iter == 0 and start.history.shape == (0,) and start.status == "max_iter"

    fit = cp.decompose(X, 3, init=init, n_starts=3, seed=0, device=device)
    assert len(set(fit.starts.history[:, 0].tolist())) == 3
    assert cp.decompose(X, 3, init=fit, max_iter=1, device=device).error <= fit.error + 1e-12
    assert cp.decompose(X, 3, init=fit.starts, device=device).starts.error.shape == (3,)
    np.testing.assert_equal(init, (weights, factors))


def test_a_start_stops_at_its_target(device):
    starts = cp.decompose(X, 3, n_starts=4, seed=0, target_error=0.2, device=device).starts
    assert starts.converged.all() and (starts.error <= 0.2).all()
    assert ((starts.history > 0.2).sum(1) == starts.n_iter - 1).all()


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("act", "status"), [(lambda: True, "stopped"), (interrupt, "interrupted")])
def test_a_run_that_is_cut_short_returns_the_best_so_far(act, status, device):
    seen = []

    def callback(progress):
        seen.append(progress.value)
        return act() if progress.step == 4 else None

    fit = cp.decompose(X, 3, n_starts=3, seed=0, callback=callback, device=device)
    expected = cp.decompose(X, 3, n_starts=3, seed=0, max_iter=4, device=device)
    assert fit.status == status and not fit.converged
    torch.testing.assert_close(fit.factors, expected.factors)
    torch.testing.assert_close(torch.stack(seen, 1), expected.starts.history.cpu())


def test_a_start_that_overflows_harms_no_other(device):
    init = random_factors(X.shape, 3, starts=(3,))
    options = {"method": "als", "max_iter": 10, "device": device}
    x = X.astype(np.float32)
    expected = cp.decompose(x, 3, init=init, **options).starts
    init[1][1] *= 1e30
    fit = cp.decompose(x, 3, init=init, **options)
    assert list(fit.starts.status) == ["max_iter", "non_finite", "max_iter"]
    torch.testing.assert_close(fit.starts.error[[0, 2]], expected.error[[0, 2]])
    assert fit.error.item() == pytest.approx(true_error(x, fit))
    with pytest.warns(UserWarning, match="overflowed"):
        cp.decompose(x, 3, init=[f[1] for f in init], **options)


def test_a_degenerate_fit_is_named(device):
    """This tensor has rank 3 and is a limit of rank-2 tensors, so no best rank-2 fit exists."""
    x = np.zeros((2, 2, 2))
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1
    with pytest.warns(UserWarning, match="degenerate.*lower rank") as caught:
        cp.decompose(x, 2, seed=0, device=device)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_sound_fit_gives_no_warning_and_has_a_short_repr(device):
    fit = cp.decompose(X, 3, n_starts=2, seed=0, device=device)
    assert repr(fit).startswith("Fit(shape=(7, 6, 5), rank=3, n_starts=2, error=0.0")
    assert repr(fit.starts).endswith("2 converged)")
