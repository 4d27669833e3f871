"""`wmmse.Model` under a user's own `BlockOptimizer`."""

import copy

import pytest
import torch
from numpy.testing import assert_allclose
from support.wmmse_cases import both_methods, host, problem, spent

from torchbsum import BlockOptimizer, check_surrogate, minimize, prox, wmmse

NAME = "unequal-cells-and-streams"


def test_steps_by_hand_are_the_iterations_of_solve(device):
    case = problem(NAME, device) | {"method": "plain", "n_starts": 3, "seed": 0}
    model = wmmse.Model(**case)
    opt = BlockOptimizer(model.blocks(), batch_dims=1)
    losses = torch.stack([opt.step(model.loss) for _ in range(5)], -1)
    out = wmmse.solve(**case, max_iter=5, tol=0).starts
    assert_allclose(host(-losses), host(out.history))
    assert_allclose(host(model.rates()), host(out.rates), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"rule": "greedy"}, {"rule": "random"}, {"lr": 0.5}, {"line_search": True}],
    ids=str,
)
@pytest.mark.parametrize("extrapolate", [False, True])
def test_every_rule_descends_within_the_budget(options, extrapolate, device):
    case = problem(NAME, device, batch=2)
    model = wmmse.Model(**case, n_starts=2, seed=0)
    opt = BlockOptimizer(model.blocks(), batch_dims=2, extrapolate=extrapolate, seed=0, **options)
    first = model.loss().detach()
    history = minimize(opt, model.loss, max_iter=15).history
    assert history.diff().max() < 1e-10 and (history[..., -1] < first - 1).all()
    assert (spent(model.precoders, case["serving"], 3) <= case["power"] * (1 + 1e-12)).all()


def test_the_surrogates_are_bounds_that_touch_the_loss(device):
    model = wmmse.Model(**problem(NAME, device), n_starts=2, seed=0)
    assert check_surrogate(BlockOptimizer(model.blocks(), batch_dims=1), model.loss)


@both_methods
def test_a_run_resumes_from_state_dicts_and_copies(method, device, tmp_path):
    def build():
        model = wmmse.Model(**problem(NAME, device), method=method)
        return model, BlockOptimizer(model.blocks(), extrapolate=True, batch_dims=1)

    model, opt = build()
    minimize(opt, model.loss, max_iter=4)
    torch.save([model.state_dict(), opt.state_dict()], tmp_path / "run.pt")
    loaded = build()
    for part, state in zip(loaded, torch.load(tmp_path / "run.pt"), strict=True):
        part.load_state_dict(state)
    runs = [copy.deepcopy((model, opt)), loaded, (model, opt)]
    first, *others = (minimize(o, m.loss, max_iter=4).history for m, o in runs)
    assert all(torch.equal(first, other) for other in others)


def test_wrong_batch_dims_are_refused(device):
    model = wmmse.Model(**problem(NAME, device, batch=(2, 3)))
    assert model.batch_dims == 2 and model.loss().shape == (1, 6)
    with pytest.raises(ValueError, match=r"batch_dims must be model\.batch_dims"):
        BlockOptimizer(model.blocks(), batch_dims=1).step(model.loss)


@pytest.mark.parametrize("block", [0, 1])
@pytest.mark.parametrize("operator", [prox.L2Ball(1.0, dim=0), prox.L1(0.1)], ids=repr)
def test_a_prox_that_the_update_would_ignore_is_refused(block, operator, device):
    model = wmmse.Model(**problem(NAME, device))
    blocks = model.blocks()
    blocks[block]["prox"] = operator
    with pytest.raises(ValueError, match=f"block {block} .* no prox but its own.* antenna_power"):
        minimize(BlockOptimizer(blocks, batch_dims=1), model.loss)


def test_the_surrogates_of_scalar_links_are_bounds(device):
    model = wmmse.Model(**problem("scalar-links", device), n_starts=2, seed=0)
    assert check_surrogate(BlockOptimizer(model.blocks(), batch_dims=1), model.loss)


def test_a_model_moves_but_refuses_a_cast(device):
    model = wmmse.Model(wmmse.rayleigh_channel(users=2, tx=2, seed=0), 1, 1)
    before = model.loss()
    with pytest.raises(TypeError, match=r"cannot be cast to torch\.float32"):
        model.float()
    torch.testing.assert_close(model.to(device).loss().cpu(), before)
