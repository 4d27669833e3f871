"""Budgets for antennas and groups of them, against closed forms, KKT conditions and SciPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls
from support import wmmse_loop as loop
from support.wmmse_cases import both_methods, draw, host, largest_fall, problem, with_path_loss

from torchbsum import BlockOptimizer, wmmse


def loads(precoders, serving, groups, antenna_power, power):
    """(..., cells, groups + 1): the share spent of each group's budget, and of the total."""
    cells = np.eye(len(power))[serving]
    antennas = np.einsum("...utd,uc->...ct", abs(precoders) ** 2, cells)
    by_group = antennas @ np.eye(max(groups) + 1)[groups] / antenna_power
    return np.concatenate([by_group, (antennas.sum(-1) / power)[..., None]], -1)


@pytest.mark.parametrize(
    ("method", "noise"), [("plain", 1), *(("accelerated", n) for n in (1, 1e-7))]
)
def test_one_user_gets_every_antenna_at_its_limit_and_in_phase(method, noise, device):
    channel = draw(device, users=1, tx=5)
    limits = np.array([0.1, 0.5, 0, 2, 0.02])
    out = wmmse.solve(channel, 100, noise, antenna_power=limits, method=method, max_iter=60)
    amplitude = abs(host(channel)).ravel() @ limits**0.5
    assert out.sum_rate.item() == pytest.approx(np.log2(1 + amplitude**2 / noise), rel=1e-5)
    assert not out.precoders[0, 2].any()


@pytest.mark.parametrize("name", ["one-cell-miso", "a-cell-without-users"])
def test_converged_points_satisfy_the_kkt_conditions(name, device):
    """The gradient is a combination, with weights ≥ 0, of those of the budgets that are spent."""
    case = problem(name, device, power=1)
    serving, tx = case["serving"], case["channel"].shape[-1]
    limits = case["power"][:, None] * np.linspace(0.2, 2.2, tx) / tx
    out = wmmse.solve(**case, antenna_power=limits, tol=1e-12)
    assert out.converged
    x = out.precoders.clone().requires_grad_()
    rates = wmmse.rates(case["channel"], x, case["noise"], serving=serving)
    rates.backward(torch.tensor(case["weights"], device=device))
    used = loads(host(x), serving, range(tx), limits, case["power"])
    assert (used[:, :-1] > 1 - 1e-8).any() and (used[:, -1] > 1 - 1e-8).any()
    for cell in set(serving):
        v, gradient = (host(y)[np.equal(serving, cell)] for y in (x, x.grad))
        binding = np.vstack([np.eye(tx), np.ones(tx)]) * (used[cell] > 1 - 1e-8)[:, None]
        normals = np.stack([(v * row[:, None]).ravel().view(float) for row in binding], 1)
        assert nnls(normals, gradient.ravel().view(float))[1] < 1e-4


@pytest.mark.parametrize("noise", [1, 1e-4])
def test_access_points_as_groups_reach_what_slsqp_finds(noise, device):
    groups, limits, power = [0, 0, 1, 1], np.array([0.3, 1]), np.array([1.2])
    channel = draw(device, users=2, tx=4)
    h = host(channel)

    def unpack(x):
        return x.view(complex).reshape(2, 4, 1)

    found = minimize(
        lambda x: -loop.rates(h, unpack(x), [noise] * 2, [0, 0]).sum(),
        host(wmmse.zero_forcing(channel, 0.3)).ravel().view(float),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda x: 1 - loads(unpack(x), [0, 0], groups, limits, power).ravel(),
        },
        options={"ftol": 1e-9, "maxiter": 300},
    )
    out = wmmse.solve(channel, power, noise, antenna_power=limits, antenna_groups=groups, tol=1e-7)
    assert found.success and out.sum_rate.item() == pytest.approx(-found.fun, rel=1e-4)


@both_methods
def test_the_rate_never_falls_and_no_start_or_end_exceeds_a_budget(method, device):
    case = problem("many-antennas", device, batch=3)
    case["channel"] = with_path_loss(case["channel"], 60)
    case["power"] = case["power"] * np.array([1, 1e3, 1e6])[:, None]
    groups = np.arange(case["channel"].shape[-1]) % 3
    limits = case["power"][..., None] * [0.1, 0.4, 0.6]
    options = {"antenna_power": limits, "antenna_groups": groups, "n_starts": 2, "seed": 0}
    for steps in (0, 4):
        out = wmmse.solve(**case, **options, method=method, max_iter=steps, tol=0).starts
        for v, limit, power in zip(
            host(out.precoders).swapaxes(0, 1), limits, case["power"], strict=True
        ):
            assert loads(v, case["serving"], groups, limit, power).max() <= 1 + 1e-12
    assert largest_fall(out.history) < 1e-8


@pytest.mark.parametrize("groups", [None, [0, 0, 0, 0]])
def test_budgets_that_cannot_bind_change_no_iterate(groups, device):
    case = problem("unequal-cells-and-streams", device) | {"method": "plain", "max_iter": 4}
    out = wmmse.solve(**case, antenna_power=1000, antenna_groups=groups)
    assert_allclose(host(out.precoders), host(wmmse.solve(**case).precoders), atol=1e-7)


def test_a_model_keeps_to_the_budgets_under_extrapolation(device):
    case = problem("one-cell-miso", device)
    model = wmmse.Model(**case, antenna_power=0.5, method="plain")
    opt = BlockOptimizer(model.blocks(), extrapolate=True, batch_dims=1)
    losses = torch.cat([opt.step(model.loss) for _ in range(6)])
    assert losses.diff().max() <= 0 and losses[-1] < losses[0]
    used = loads(host(model.precoders), case["serving"], range(4), 0.5, case["power"])
    assert used.max() == pytest.approx(1, abs=1e-9)
