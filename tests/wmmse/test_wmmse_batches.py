"""Batches, starts and the control of a run."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.wmmse_cases import both_methods, draw, host, problem, spent

from torchbsum import wmmse


@both_methods
def test_each_member_of_a_broadcast_batch_runs_and_stops_as_if_alone(method, device):
    channel = draw(device, users=3, cells=2, rx=2, tx=3, batch=2)
    power = np.array([0.1, 3, 1000])[:, None, None]
    weights = np.array([[1, 1, 1], [2, 0.5, 1]])
    options = {"serving": [0, 1, 1], "method": method, "n_starts": 2, "seed": 3}
    options["tol"] = 1e-4 if method == "plain" else 1e-6
    out = wmmse.solve(channel, power, 1, weights=weights, **options)
    assert out.precoders.shape == (3, 2, 3, 3, 2) and out.receivers.shape == (3, 2, 3, 2, 2)
    assert out.starts.history.shape == (2, 3, 2, out.starts.n_iter.max())
    assert out.status.shape == (3, 2) and len(out.n_iter.unique()) > 2
    for i, j in np.ndindex(3, 2):
        alone = wmmse.solve(channel[j], power[i, 0], 1, weights=weights[j], **options)
        assert torch.equal(out.starts.n_iter[:, i, j], alone.starts.n_iter)
        assert_allclose(host(out.starts.rates[:, i, j]), host(alone.starts.rates), atol=1e-6)


@both_methods
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (2, 2), (1, 8)])
def test_each_realisation_may_have_its_own_serving_cells(method, rx, tx, device):
    channel = draw(device, users=4, cells=3, rx=rx, tx=tx, batch=3)
    serving = torch.tensor([[0, 1, 2, 2], [1, 1, 1, 1], [2, 0, 0, 2]])
    power = np.array([1, 30])[:, None, None]
    options = {"method": method, "tol": 1e-3, "n_starts": 2, "seed": 0}
    out = wmmse.solve(channel, power, 1, serving=serving, **options)
    baseline = wmmse.zero_forcing(channel, power, 1, serving=serving)
    assert_allclose(
        host(wmmse.rates(channel, out.precoders, 1, serving=serving)), host(out.rates), atol=1e-9
    )
    for i, j in [(0, 0), (1, 1), (1, 2)]:
        case = {"channel": channel[j], "power": power[i, 0], "noise": 1, "serving": serving[j]}
        alone = wmmse.solve(**case, **options)
        assert_allclose(host(out.starts.rates[:, i, j]), host(alone.starts.rates), atol=1e-6)
        assert_allclose(host(baseline[i, j]), host(wmmse.zero_forcing(**case)), atol=1e-9)


def test_one_channel_broadcasts_against_several_choices_of_cells(device):
    channel = draw(device, users=2, cells=2, tx=2)
    choices = [[0, 1], [1, 0], [0, 0]]
    out = wmmse.solve(channel, 5, 1, serving=choices, max_iter=3)
    alone = [wmmse.solve(channel, 5, 1, serving=each, max_iter=3).rates for each in choices]
    assert_allclose(host(out.rates), host(torch.stack(alone)), atol=1e-9)


def test_the_best_start_is_returned_and_the_first_is_the_default_one(device):
    case = problem("unequal-cells-and-streams", device, power=100, batch=10) | {"tol": 1e-3}
    out, single = wmmse.solve(**case, n_starts=6, seed=0), wmmse.solve(**case)
    assert torch.equal(out.sum_rate, out.starts.sum_rate.amax(0))
    assert_allclose(host(out.starts.sum_rate[0]), host(single.sum_rate))
    assert (out.sum_rate > single.sum_rate + 0.01).any()
    rates = wmmse.rates(case["channel"], out.precoders, case["noise"], serving=case["serving"])
    assert_allclose(host(rates), host(out.rates), atol=1e-12)


def test_a_seed_repeats_a_run_and_the_global_generator_is_left_alone(device):
    case, state = problem("one-cell-miso", device), torch.get_rng_state()
    first, again, other = (
        wmmse.solve(**case, n_starts=3, seed=seed, max_iter=1).starts.precoders
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_init_continues_a_plain_run(device):
    case = problem("unequal-cells-and-streams", device, batch=2) | {"method": "plain", "tol": 0}
    half = wmmse.solve(**case, max_iter=4)
    rest = wmmse.solve(**case, max_iter=4, init=host(half.precoders))
    assert_allclose(host(rest.history), host(wmmse.solve(**case, max_iter=8).history[:, 4:]))


def test_init_sets_starts_and_streams_and_is_scaled_into_the_budget(device):
    channel = draw(device, users=2, rx=2, tx=3, batch=4)
    out = wmmse.solve(channel, 2, 1, init=np.ones((5, 1, 2, 3, 1)), max_iter=0).starts
    assert out.precoders.shape == (5, 4, 2, 3, 1)
    assert_allclose(spent(out.precoders, [0, 0], 1), 2)


def test_the_callback_sees_the_sum_rates_and_can_stop_the_run(device):
    seen = []
    out = wmmse.solve(
        **problem("many-antennas", device, batch=(2, 3)),
        callback=lambda now: seen.append(now.value) or now.step == 3,
    )
    assert (out.status == "stopped").all() and not out.converged.any()
    assert_allclose(torch.stack(seen, -1), host(out.starts.history))


def test_ctrl_c_returns_the_result_so_far(device):
    def interrupt(now):
        if now.step == 2:
            raise KeyboardInterrupt

    out = wmmse.solve(**problem("many-antennas", device), callback=interrupt)
    assert out.status == "interrupted" and out.n_iter == 2
    assert out.sum_rate.item() == pytest.approx(out.history[-1].item())


def test_status_repr_and_progress(device, capsys):
    out = wmmse.solve(**problem("many-antennas", device), max_iter=2, progress=True)
    assert repr(out) == f"Solution(sum_rate={out.sum_rate:.6g}, n_iter=2, status='max_iter')"
    assert "step" in capsys.readouterr().err


@both_methods
def test_a_member_that_overflows_is_reported_and_harms_no_other(method, device):
    case = problem("unequal-cells-and-streams", device, batch=3) | {"method": method, "max_iter": 9}
    sound = wmmse.solve(**case)
    case["channel"][1] *= 1e200
    with pytest.warns(UserWarning, match="non-finite in 1 of 3 problems"):
        out = wmmse.solve(**case)
    assert out.status[1] == "non_finite"
    assert_allclose(host(out.rates[::2]), host(sound.rates[::2]), atol=1e-10)


def test_ctrl_c_while_selecting_users_returns_the_closed_form_start(monkeypatch, device):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "log1p", interrupt)  # in the price of the first stream
    channel = draw(device, users=4, cells=1, rx=1, tx=2, batch=2)
    out = wmmse.solve(channel, 1e4, 1)
    assert out.status.tolist() == ["interrupted"] * 2 and out.history.shape == (2, 0)
    assert_allclose(host(out.rates), host(wmmse.Model(channel, 1e4, 1).rates()[0].detach()))
