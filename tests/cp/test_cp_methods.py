"""The six methods against the textbook, and against themselves run alone."""

import numpy as np
import pytest
import torch
from support.textbook_cp import (
    METHODS,
    PAPER_METHODS,
    host,
    iterates,
    low_rank,
    random_factors,
    reconstruct,
    true_error,
)

from torchbsum import BlockOptimizer, cp, minimize

SHAPES = [(7, 6), (6, 5, 4), (4, 3, 5, 3), (3, 4, 2, 3, 3), (3, 2, 3, 2, 3, 2)]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_iterates_match_the_textbook(method, shape, is_complex, device):
    x = low_rank(shape, 4, noise=0.1, is_complex=is_complex)
    init = random_factors(shape, 3, is_complex=is_complex)
    expected = list(iterates(x, init, method, 7))

    model = cp.Model(x, 3, init=init, method=method, device=device)
    rule = "greedy" if PAPER_METHODS[method][0] else "cyclic"
    opt = BlockOptimizer(model.blocks(), rule=rule, batch_dims=1)
    for factors in expected:
        loss = opt.step(model.loss)
        for ours, theirs in zip(model.factors, factors, strict=True):
            np.testing.assert_allclose(host(ours[0]), theirs, rtol=1e-7, atol=1e-9)
        assert loss.item() == pytest.approx(np.linalg.norm(x - reconstruct(factors)) ** 2)

    fit = cp.decompose(x, 3, init=init, method=method, max_iter=7, tol=0, device=device)
    errors = [true_error(x, (1.0, factors)) for factors in expected]
    np.testing.assert_allclose(host(fit.history), errors, rtol=1e-8)
    np.testing.assert_allclose(host(fit.to_tensor()), reconstruct(expected[-1]), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_members_run_alone(method, device):
    x = low_rank((7, 6, 5), 3, noise=0.2)
    init = random_factors(x.shape, 3, starts=(5,))
    options = {"method": method, "tol": 1e-5, "max_iter": 200, "device": device}
    starts = cp.decompose(x, 3, init=init, **options).starts
    assert len(set(starts.n_iter.tolist())) > 1
    for k in range(5):
        alone = cp.decompose(x, 3, init=[f[k] for f in init], **options)
        assert alone.n_iter == starts.n_iter[k]
        torch.testing.assert_close(alone.history, starts.history[k, : alone.n_iter])
        torch.testing.assert_close(alone.to_tensor(), starts.to_tensor()[k])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_the_error_never_rises(method, dtype, device):
    x = torch.tensor(low_rank((6, 7, 5), 4, noise=0.05, is_complex=dtype.is_complex)).to(dtype)
    fit = cp.decompose(x.to(device), 3, n_starts=4, method=method, seed=0, max_iter=60, tol=0)
    assert fit.starts.history.shape == (4, 60)
    assert fit.starts.history.diff().max() <= 50 * torch.finfo(dtype).eps
    assert fit.factors[0].dtype == dtype and fit.error.dtype == dtype.to_real()
    assert fit.error.item() == pytest.approx(true_error(x, fit), rel=1e-6)


@pytest.mark.parametrize("shape", [(1200, 1000), (600, 3, 600), (500, 700, 3), (2**18 + 5, 3)])
def test_products_and_solves_in_pieces_match_the_textbook(shape, device):
    x, init = low_rank(shape, 3, noise=0.1), random_factors(shape, 2)
    fit = cp.decompose(x, 2, init=init, method="als", max_iter=2, device=device)
    *_, expected = iterates(x, init, "als", 2)
    np.testing.assert_allclose(host(fit.to_tensor()), reconstruct(expected), atol=1e-9)
    assert fit.error.item() == pytest.approx(true_error(x, fit), rel=1e-11)


def test_lambdas_override_the_constants(device):
    x, init = low_rank((5, 4, 3), 2, noise=0.1), random_factors((5, 4, 3), 2)
    fit = cp.decompose(
        x, 2, init=init, method="als", lambda0=1e-7, lambda1=0.1, max_iter=4, device=device
    )
    *_, expected = iterates(x, init, "adaptive", 4)
    np.testing.assert_allclose(host(fit.to_tensor()), reconstruct(expected), atol=1e-10)


def test_the_default_needs_far_fewer_sweeps_than_als_in_a_swamp(device):
    factors = [f + 1.5 * f[:, :1] for f in random_factors((12, 12, 12), 4)]
    options = {"n_starts": 8, "seed": 0, "target_error": 1e-5, "device": device}
    ours = cp.decompose(reconstruct(factors), 4, **options).starts
    als = cp.decompose(reconstruct(factors), 4, method="als", **options).starts
    assert ours.converged.sum() >= als.converged.sum()
    assert ours.n_iter.median() < als.n_iter.median() / 3


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
def test_random_starts_find_every_component_quickly(units, device):
    """Without the first sweep's orthogonalisation, 45 get there, in a median of 13 sweeps."""
    first, *rest = random_factors((25, 25, 25), 5)
    x = reconstruct([first * 0.6 ** np.arange(5) * units, *rest]).astype(np.float32)
    options = {"n_starts": 60, "seed": 0, "target_error": 1e-4, "max_iter": 25, "device": device}
    starts = cp.decompose(x, 5, **options).starts
    assert starts.converged.sum() >= 53 and starts.n_iter.median() <= 10


def test_finished_starts_leave_the_parameters_and_come_back(device):
    x = low_rank((6, 5, 4), 2, noise=0.1)
    model = cp.Model(x, 2, n_starts=6, seed=1, device=device)
    opt, held = BlockOptimizer(model.blocks(), batch_dims=1), []
    blocks_step = opt.step
    opt.step = lambda closure: held.append(len(model.factors[0])) or blocks_step(closure)
    result = minimize(opt, model.loss)
    assert held == [int((result.n_iter > step).sum()) for step in range(len(held))]
    assert held[-1] < 6 == len(model.factors[0])
    torch.testing.assert_close(model.loss().detach(), result.objective)


def test_the_model_sees_changes_made_through_data(device):
    x = low_rank((6, 5, 4), 2, noise=0.1)
    model = cp.Model(x, 2, method="als", seed=0, device=device)
    opt = BlockOptimizer(model.blocks(), batch_dims=1)
    opt.step(model.loss)
    model.factors[1].data.add_(0.5)
    (expected,) = iterates(x, [host(f[0]) for f in model.factors], "als", 1)
    opt.step(model.loss)
    np.testing.assert_allclose(host(model.factors[0][0]), expected[0], atol=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_loss_is_differentiable(missing, is_complex, device):
    x = torch.tensor(low_rank((4, 5, 3), 2, noise=0.1, is_complex=is_complex), device=device)
    mask = torch.tensor(np.random.default_rng(0).random(x.shape) >= missing, device=device)
    model = cp.Model(x, 2, n_starts=2, seed=0, mask=mask if missing else None)
    difference = (x - torch.einsum("sir,sjr,skr->sijk", *model.factors)) * mask
    expected = difference.abs().square().sum((1, 2, 3))
    torch.testing.assert_close(model.loss(), expected)
    torch.testing.assert_close(
        torch.autograd.grad(model.loss().sum(), list(model.factors)),
        torch.autograd.grad(expected.sum(), list(model.factors)),
    )


def test_the_model_follows_parameters_that_are_replaced(device):
    x = low_rank((6, 5, 4), 2, noise=0.1)
    source, stepped, evaluated = (cp.Model(x, 2, seed=seed, device=device) for seed in range(3))
    for model in (stepped, evaluated):
        state = {name: value.clone() for name, value in source.state_dict().items()}
        model.load_state_dict(state, assign=True)
    residual = x - reconstruct([host(f[0]) for f in source.factors])
    assert evaluated.loss().item() == pytest.approx((residual**2).sum())
    for model in (source, stepped):
        BlockOptimizer(model.blocks(), batch_dims=1).step(model.loss)
    torch.testing.assert_close(stepped.state_dict(), source.state_dict())
