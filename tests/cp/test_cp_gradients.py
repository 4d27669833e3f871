"""Gradients through `cp.decompose`, against finite differences and closed forms."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchbsum import cp, prox

SHAPE = (5, 4, 3)
REAL = torch.float64
COMPLEX = torch.complex128
CONVERGED = {"tol": 1e-15, "ridge": 0}
UNROLLED = {"tol": 0, "max_iter": 5}
both_ways = pytest.mark.parametrize("way", [CONVERGED, UNROLLED], ids=["converged", "unrolled"])


def planted(dtype=REAL, batch=(), shape=SHAPE, rank=2, noise=0.05, non_negative=False):
    factors = [torch.randn(*batch, rows, rank, dtype=dtype) for rows in shape]
    if non_negative:  # with zeros, so that the noise makes some constraints active
        factors = [(factor.abs() + 0.5) * (1 - torch.eye(*factor.shape[-2:])) for factor in factors]
    x = torch.einsum("...ir,...jr,...kr->...ijk", *factors)
    return x + noise * torch.randn_like(x), factors


def fitted(x, rank=2, **options):
    return cp.decompose(x, rank, seed=0, differentiable=True, **options)


def probe(fit):
    """One number that depends on every field."""
    generator = torch.Generator().manual_seed(1)
    fields = (fit.weights, *fit.factors, fit.error, fit.to_tensor())
    terms = (
        field * torch.randn(field.shape, dtype=torch.float64, generator=generator).to(field)
        for field in fields
    )
    return sum(term.real.sum() + (term.imag.sum() if term.is_complex() else 0) for term in terms)


def gradient(x, of=probe, rank=2, **options):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(of(fitted(x, rank, **options)), x)[0]


def assert_matches_differences(function, *inputs, way):
    """Along one random direction. The differences are of the detached solver's results."""
    step, tolerance = (1e-6, 1e-4) if way["tol"] == 0 else (1e-4, 2e-3)
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = function(*inputs)
    gradients = torch.autograd.grad(value, inputs)
    directions = [torch.randn(x.shape, dtype=x.dtype).to(x.device) for x in inputs]
    with torch.no_grad():
        up, down = (
            function(*(x + h * d for x, d in zip(inputs, directions, strict=True)))
            for h in (step, -step)
        )
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True))
    assert float(value.detach()) == pytest.approx(float(up + down) / 2, rel=1e-4)
    assert float(slope) == pytest.approx(float(up - down) / (2 * step), rel=tolerance)


@both_ways
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_gradcheck(way, dtype):
    def joined(x):
        fit = fitted(x, **way)
        fields = (fit.weights, *fit.factors, fit.error)
        return torch.cat([field.flatten() for field in fields])

    x = planted(dtype)[0].requires_grad_()
    assert gradcheck(joined, x, eps=1e-4 if way["tol"] else 1e-6, atol=1e-4, fast_mode=True)


def probe_starts(fit):
    return probe(fit.starts) + fit.error.sum()


@pytest.mark.parametrize(
    ("way", "of", "noise"),
    [
        (CONVERGED, probe, 0.05),
        (UNROLLED, probe_starts, 0.5),
        (UNROLLED | {"max_iter": 2}, probe, 0.5),
    ],
    ids=["converged", "unrolled", "the best of unrolled starts"],
)
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_a_masked_batch_with_several_starts(way, of, noise, dtype, device):
    """Near a minimum, rounding decides which start is best and whether a step is kept.

    The factors then jump by 1e-8, which swamps the short differences of the unrolled way.
    With more noise, its few steps end before that.
    """
    x = planted(dtype, (2, 1), noise=noise)[0].to(device)
    mask = (torch.rand(x.shape) > 0.08).to(device)
    options = {"mask": mask, "batch_dims": 2, "n_starts": 2, **way}
    assert_matches_differences(lambda x: of(fitted(x, **options)), x, way=way)


@both_ways
def test_missing_entries_get_no_gradient_however_they_are_marked(way):
    x, _ = planted()
    mask = torch.rand(SHAPE) > 0.2
    by_mask = gradient(x, mask=mask, **way)
    torch.testing.assert_close(gradient(x.where(mask, torch.nan), **way), by_mask)
    assert torch.equal(by_mask != 0, mask)


@both_ways
def test_a_few_holes_in_a_permuted_tensor(way):
    x, _ = planted(shape=(9, 10, 11), rank=5)
    x[0, 1, 2] = x[3, 3, 3] = torch.nan  # so few that they are imputed
    assert_matches_differences(lambda x: probe(fitted(x.permute(2, 0, 1), 5, **way)), x, way=way)


@both_ways
@pytest.mark.parametrize(("modes", "masked"), [((0, 1, 2), False), ((1,), True)])
def test_non_negative_factors_with_active_constraints(way, modes, masked):
    x, _ = planted(non_negative=True)
    options = {"constraints": {mode: prox.NonNegative() for mode in modes}, **way}
    options["mask"] = torch.rand(SHAPE) > 0.08 if masked else None
    x[:, 0] -= 1
    assert (fitted(x, **options).factors[1] == 0).any()
    assert_matches_differences(lambda x: probe(fitted(x, **options)), x, way=way)


def test_missing_fibres_whose_regularisation_follows_the_loss():
    """The second tensor has no holes, and so a temperature of 0."""
    x, _ = planted(batch=(2,), shape=(12, 11, 10), noise=0.01, non_negative=True)
    x = x + 0.2 * x.std() * torch.randn(2, 12, 11, 1, dtype=REAL)
    x[0, torch.rand(12, 11) < 0.2] = torch.nan
    options = {"batch_dims": 1, **UNROLLED}
    assert_matches_differences(lambda x: probe(fitted(x, **options)), x, way=UNROLLED)


@pytest.mark.filterwarnings("ignore:.*components at zero")
def test_a_dead_component_among_missing_entries():
    x, factors = planted(shape=(9, 8, 7))
    mask = torch.rand(x.shape) < 0.5
    way = {"init": [f * torch.tensor([1, 0]) for f in factors], "tol": 0, "max_iter": 4}
    assert fitted(x, mask=mask, **way).weights[1] == 0
    assert_matches_differences(lambda x: fitted(x, mask=mask, **way).error, x, way=way)


def test_a_component_that_is_revived_among_missing_entries():
    x, factors = planted(shape=(9, 8, 7))
    way = {"init": [f * torch.tensor([1, 0]) for f in factors], "tol": 0, "max_iter": 24}
    way["mask"] = torch.rand(x.shape) < 0.7
    assert fitted(x, **way).weights.all()
    assert_matches_differences(lambda x: probe(fitted(x, **way)), x, way=way)


def test_a_component_that_dies_and_is_revived_in_one_member():
    x, factors = planted(batch=(2,), non_negative=True)
    factors[0][1, :, 0] = factors[1][1, :, 0] = 0
    way = {"init": factors, "constraints": prox.NonNegative(), "tol": 0, "max_iter": 16}
    fit = fitted(x, batch_dims=1, **way | {"max_iter": 24})
    best_of_rank_one = cp.decompose(x[1], 1, n_starts=4, seed=0).error
    assert fit.history[1, 14] >= 0.999 * best_of_rank_one  # dead until then
    assert fit.history[1, -1] < 0.7 * best_of_rank_one
    assert_matches_differences(lambda x: probe(fitted(x, batch_dims=1, **way)), x, way=way)


@both_ways
def test_a_tensor_that_is_large_enough_for_subspaces(way):
    x, _ = planted(shape=(66, 65, 64))
    assert_matches_differences(lambda x: probe(fitted(x, **way)), x, way=way)


@pytest.mark.parametrize("method", ["als", "adaptive", "misum"])
def test_the_papers_methods_unroll(method):
    way = {"method": method, **UNROLLED}
    assert_matches_differences(lambda x: probe(fitted(x, **way)), planted()[0], way=way)


@both_ways
@pytest.mark.parametrize(("dtype", "fixed"), [(REAL, ()), (COMPLEX, (0,)), (REAL, (0, 2))])
def test_an_init_and_its_fixed_factors(way, dtype, fixed):
    x, factors = planted(dtype)

    def function(x, weights, *factors):
        return probe(fitted(x, init=(weights, list(factors)), fixed_modes=fixed, **way))

    weights = torch.tensor([1.2, 0.9], dtype=REAL)
    assert_matches_differences(function, x, weights, *factors, way=way)


@both_ways
def test_a_fixed_factor_beside_drawn_ones_on_numpy_data(way):
    x, (factor, _, _) = planted()

    def function(factor):
        init = [factor, None, None]
        return probe(fitted(x.numpy(), init=init, fixed_modes=0, n_starts=2, **way))

    assert_matches_differences(function, factor, way=way)


@both_ways
def test_every_start_has_its_gradient(way):
    assert_matches_differences(
        lambda x: probe(fitted(x, n_starts=3, **way).starts), planted()[0], way=way
    )


def test_a_matrix_has_the_gradient_of_its_truncated_svd_but_its_factors_have_none():
    x = torch.randn(6, 5, dtype=REAL, requires_grad=True)
    target = torch.randn_like(x)
    u, s, vh = torch.linalg.svd(x, full_matrices=False)
    (expected,) = torch.autograd.grad((u[:, :2] * s[:2] @ vh[:2] * target).sum(), x)
    found = gradient(x, lambda fit: (fit.to_tensor() * target).sum(), tol=1e-14)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    with pytest.warns(UserWarning, match="not unique.*tol=0"):
        assert not gradient(x, lambda fit: fit.factors[0].sum()).any()


@pytest.mark.parametrize("way", [{}, {"tol": 0, "max_iter": 30}])
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_single_precision_under_autocast_and_in_extreme_units(way, unit):
    x, _ = planted()

    def of(fit):
        return fit.factors[0].sum() + fit.error

    with torch.autocast("cpu", torch.bfloat16):
        scaled = (x * unit).float().requires_grad_()
        fit = fitted(scaled, **way)
    (found,) = torch.autograd.grad(of(fit), scaled)
    expected = gradient(x, of, **CONVERGED)
    assert (found.double() * unit - expected).norm() < 0.01 * expected.norm()


@both_ways
def test_the_fit_is_the_detached_one_and_is_saved_without_its_graph(way, tmp_path):
    x = planted()[0].requires_grad_()
    before = x.detach().clone()
    plain = cp.decompose(x, 2, seed=0, n_starts=2, **way)
    fit = fitted(x, n_starts=2, **way)
    fit.save(tmp_path / "fit.pt")
    loaded = cp.load(tmp_path / "fit.pt")
    with torch.no_grad():
        suspended = fitted(x, n_starts=2, **way)
    assert repr(fit) == repr(plain)
    assert probe(fit).requires_grad
    assert torch.equal(x, before)
    for other in (plain, loaded, suspended):
        assert not probe(other).requires_grad
        torch.testing.assert_close(probe(other), probe(fit).detach())


def test_only_an_unrolled_fit_keeps_more_for_more_steps():
    x = planted()[0].requires_grad_()

    def kept(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), id):
            steps = int(fitted(x, **options).n_iter)
        return steps, sum(sizes)

    few, many = kept(tol=1e-2), kept(tol=1e-15)
    assert few[0] < many[0]
    assert few[1] == many[1]
    assert kept(tol=0, max_iter=15)[1] > 1.5 * kept(tol=0, max_iter=5)[1]


def test_second_derivatives_need_unrolling():
    x = planted(shape=(3, 3, 2))[0].requires_grad_()

    def fields(x):
        fit = fitted(x, method="als", tol=0, max_iter=2)
        return fit.weights, fit.error

    assert gradgradcheck(fields, x, fast_mode=True)
    with pytest.raises(RuntimeError, match=r"create_graph.*tol=0"):
        torch.autograd.grad(fitted(x, 1).error, x, create_graph=True)


def test_a_point_that_is_not_stationary_is_reported():
    x, _ = planted(noise=0.5)
    with pytest.warns(UserWarning, match="not converged.*max_iter"):
        gradient(x, lambda fit: fit.weights.sum(), max_iter=10)
    with pytest.warns(UserWarning, match="stationary.*lower tol"):
        gradient(x, tol=0.9, method="als")
    mask = torch.rand(SHAPE) > 0.3
    assert fitted(x, mask=mask).bounded
    with pytest.warns(UserWarning, match="cp.decompose") as caught:
        gradient(x, mask=mask)
    assert any("ridge=0" in str(warning.message) for warning in caught)


def test_a_tensor_of_zeros_spoils_no_other_gradient_of_its_batch():
    x, _ = planted(batch=(2,))
    x[1] = 0

    def of(fit):
        return fit.weights.sum() + fit.error.sum()

    converged = gradient(x, of, batch_dims=1, **CONVERGED)
    with pytest.warns(UserWarning, match="no derivative"):
        unrolled = gradient(x, of, batch_dims=1, tol=0, max_iter=80)
    torch.testing.assert_close(converged, unrolled, atol=1e-3, rtol=0)
    assert converged[0].all()
    assert not converged[1].any()


@both_ways
def test_an_overflow_in_a_later_layer_stays_visible(way):
    found = gradient(planted()[0], lambda fit: fit.weights.sum() * torch.inf, **way)
    assert not found.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": "run.pt"}, "checkpoint='run.pt'; leave"),
        ({"memory_limit": "1GB"}, "memory_limit='1GB'; leave"),
        ({"constraints": prox.L1(0.1)}, "constraints=L1.*NonNegative"),
        ({"constraints": {0: prox.NonNegative(), 1: prox.Box(0, 1)}}, "constraints=Box"),
        ({"init": "svd", "tol": 0}, "init='svd' with tol=0"),
    ],
)
def test_options_without_a_gradient_are_refused(options, message):
    with pytest.raises(ValueError, match=f"differentiable=True does not support {message}"):
        fitted(torch.ones(SHAPE), **options)


def test_data_without_a_gradient_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"sparse x.*to_dense"):
        fitted(torch.ones(SHAPE).to_sparse())
    with pytest.raises(ValueError, match="memory-mapped x"):
        fitted(np.memmap(tmp_path / "x.bin", np.float32, "w+", shape=SHAPE))
    with pytest.raises(TypeError, match="differentiable must be True or False, got 'yes'"):
        cp.decompose(torch.ones(SHAPE), 2, differentiable="yes")
