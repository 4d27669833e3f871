"""Rates of given precoders, the baselines, channels and the example."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import wmmse_loop as loop
from support.wmmse_cases import draw, every_network, host, problem, spent

from torchbsum import wmmse


@every_network
@pytest.mark.parametrize("columns", [1, 5])
def test_rates_match_the_log_det_formula(name, columns, device):
    case = problem(name, device)
    channel, noise, serving = map(case.get, ("channel", "noise", "serving"))
    v = draw(device, 1, users=len(serving), rx=channel.shape[-1], tx=columns, batch=2)[:, :, 0]
    expected = [loop.rates(host(channel), one, noise, serving) for one in host(v)]
    assert_allclose(host(wmmse.rates(channel, v, noise, serving=serving)), expected, atol=1e-10)


@pytest.mark.parametrize("rx", [1, 2])
def test_rates_are_differentiable_in_every_argument(rx, device):
    channel = draw(device, users=2, cells=2, rx=rx, tx=2)
    precoders = draw(device, 1, users=2, rx=2, tx=rx)[:, 0]
    noise = torch.tensor([0.5, 2], dtype=torch.float64, device=device)
    assert torch.autograd.gradcheck(
        wmmse.rates, [x.requires_grad_() for x in (channel, precoders, noise)]
    )


def test_a_silent_user_has_rate_zero_and_a_finite_gradient(device):
    precoders = draw(device, 1, users=2, rx=3, tx=2)[:, 0]
    precoders[0] = 0
    rates = wmmse.rates(draw(device, users=2, rx=2, tx=3), precoders.requires_grad_(), 1)
    rates.sum().backward()
    assert rates[0] == 0 and not precoders.grad[0].any() and precoders.grad.isfinite().all()


@pytest.mark.parametrize("db", [-60, 60, 120, 180])
def test_rates_stay_accurate_at_extreme_signal_to_noise_ratios(db, device):
    channel = torch.ones(1, 1, 2, 1, device=device)
    rate = wmmse.rates(channel, np.ones((1, 1, 1)), 10 ** (-db / 10))
    assert rate.item() == pytest.approx(np.log1p(2 * 10 ** (db / 10)) / np.log(2), rel=1e-8)


@pytest.mark.parametrize(("users", "noise"), [(3, None), (3, 0.7), (6, None), (6, 0.7)])
def test_zero_forcing_matches_the_textbook(users, noise, device):
    channel = draw(device, users=users, tx=4)
    h = host(channel)[:, 0, 0]
    beams = np.linalg.pinv(h)
    if noise is not None:
        beams = h.conj().T @ np.linalg.inv(h @ h.conj().T + noise * users / 2 * np.eye(users))
    beams *= np.sqrt(2 / users) / np.linalg.norm(beams, axis=0)
    assert_allclose(host(wmmse.zero_forcing(channel, 2, noise))[..., 0], beams.T, atol=1e-10)


def test_zero_forcing_nulls_the_other_users_of_a_cell(device):
    channel, serving = draw(device, users=5, cells=2, rx=2, tx=6), [0, 1, 0, 1, 0]
    v = wmmse.zero_forcing(channel, [1, 3], serving=serving)
    assert_allclose(spent(v, serving, 2), [1, 3])
    for user, other in np.ndindex(5, 5):
        heard = (channel[user, serving[other]] @ v[other]).norm()
        assert (heard < 1e-10) == (user != other and serving[user] == serving[other])


def test_the_matched_filter_is_the_conjugate_channel(device):
    channel = draw(device, users=4, tx=3, batch=2)
    h = channel[:, :, 0, 0]
    expected = h.conj() / h.norm(dim=-1, keepdim=True)
    assert_allclose(host(wmmse.matched_filter(channel, 4))[..., 0], host(expected), atol=1e-12)


def test_rayleigh_channels_are_circular_with_unit_variance(device):
    channel = wmmse.rayleigh_channel(users=5, cells=2, rx=3, tx=4, batch=500, seed=0, device=device)
    assert channel.shape == (500, 5, 2, 3, 4) and channel.dtype == torch.complex64
    moments = [
        x.mean().item() for x in (channel, channel**2, channel.abs() ** 2, channel.abs() ** 4)
    ]
    assert_allclose(moments, [0, 0, 1, 2], atol=0.05)


def test_from_sionna_reorders_the_axes():
    theirs = np.random.default_rng(0).standard_normal((2, 3, 4, 5, 6, 7, 8))
    ours = wmmse.from_sionna(theirs)
    assert ours.shape == (2, 7, 8, 3, 5, 4, 6)
    assert_allclose(ours[1, 6, 7, 2, 4], theirs[1, 2, :, 4, :, 6, 7])


def test_the_example_draws_its_plot(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sum_rate.py"))
    example["main"](tmp_path / "plot.png", realisations=4)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
