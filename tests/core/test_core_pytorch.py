"""`BlockOptimizer` among the things that people do with any torch optimizer."""

import copy
import io
import itertools
import json
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from support.least_squares import LeastSquares, randn
from torch import nn
from torch.testing import assert_close

from torchbsum import BlockOptimizer, Surrogate, minimize, prox, surrogates

BOUNDS = {
    "default": lambda i: None,
    "lipschitz": lambda i: surrogates.ForwardBackward(100),
    "proximal": lambda i: surrogates.Proximal(lambda step: 1 / (1 + step)),
    "newton": lambda i: surrogates.Newton(),
}


@pytest.mark.parametrize("style", ["backward", "zero_grad", "in place", "detached", "in parts"])
@pytest.mark.parametrize(
    ("bound", "options"),
    [("default", {}), ("lipschitz", {"line_search": True}), ("proximal", {}), ("newton", {})],
)
def test_a_closure_may_call_backward(bound, style, options, device):
    plain, problem = LeastSquares(device, (2,)), LeastSquares(device, (2,))
    plain_opt, opt = (p.optimizer(BOUNDS[bound], **options) for p in (plain, problem))

    def closure():
        if style != "backward":
            opt.zero_grad(set_to_none=style != "in place")
        loss = problem.loss()
        if style == "in parts":
            problem.loss()[0].backward()
            loss.backward(loss.new_tensor([0, 1]))
        else:
            loss.sum().backward()
        return loss.detach() if style == "detached" else loss

    for _ in range(2):
        assert_close(opt.step(closure), plain_opt.step(plain.loss))
    assert_close(problem.x, plain.x)
    assert all(p.grad is None for p in plain.params)


@pytest.mark.parametrize("options", [{}, {"extrapolate": True}, {"line_search": True}])
def test_minibatch_closures_fit_and_descend_on_their_own_batch(options, device):
    x = randn(120, 4, device=device)
    truth = randn(4, seed=1, device=device)
    w, b = (x.new_zeros(shape, requires_grad=True) for shape in (4, ()))

    def loss(batch):
        return (batch @ (w - truth) + b - 1).square().mean()

    opt = BlockOptimizer([{"params": [w]}, {"params": [b]}], **options)
    for batch in x.split(20) * 8:
        before, objective = loss(batch), opt.step(partial(loss, batch))
        assert objective == loss(batch) and objective <= before
    assert_close(w.detach(), truth, atol=1e-4, rtol=0)


def test_a_closure_that_draws_sees_one_draw_a_step(device):
    w, draws = torch.ones(3, device=device, requires_grad=True), []

    def closure():
        draws.append(torch.rand((), device=device))
        return (w - draws[-1]).pow(4).sum()

    opt = BlockOptimizer([w])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        expected = [torch.rand((), device=device) for _ in range(3)]
        torch.manual_seed(0)
        for _ in range(3):
            opt.step(closure)
    assert len(draws) > 3 and torch.stack(draws).unique_consecutive().tolist() == expected


@pytest.mark.parametrize(
    ("dtype", "options", "bound"),
    [
        (torch.float32, {"rule": "random", "extrapolate": True}, "default"),
        (torch.complex128, {"rule": "greedy", "extrapolate": True}, "default"),
        (torch.complex128, {"rule": "random"}, "proximal"),
        (torch.float32, {"rule": "greedy"}, "value"),
    ],
)
def test_a_saved_state_resumes_bit_for_bit(dtype, options, bound, device):
    def build(seed):
        problem = LeastSquares(device, (2,), dtype=dtype)
        penalty = prox.L1(0.1) if bound == "default" else None
        make = BOUNDS.get(bound, problem.value)
        return problem, problem.optimizer(make, penalty, seed=seed, **options)

    (problem, opt), (resumed, fresh), file = build(1), build(2), io.BytesIO()
    opt.param_groups[1]["lr"] = 0.7
    for _ in range(3):
        opt.step(problem.loss)
    torch.save({"params": problem.params, "opt": opt.state_dict()}, file)
    file.seek(0)
    saved = torch.load(file, weights_only=True)
    for p, value in zip(resumed.params, saved["params"], strict=True):
        p.detach().copy_(value)
    fresh.load_state_dict(saved["opt"])
    for _ in range(3):
        assert torch.equal(fresh.step(resumed.loss), opt.step(problem.loss))
    assert torch.equal(resumed.x, problem.x)


def stored_run(device, seed):
    """The run whose state after three steps is kept in state_v1.json."""
    a = torch.arange(12, dtype=torch.float64, device=device).view(3, 4).sin()
    u, v = (a.new_ones(2, 2, requires_grad=True) for _ in range(2))
    targets = a.new_tensor([[1, 2, 3], [-3, 0, 5]])
    blocks = [{"params": [u], "prox": prox.L1(0.1)}, {"params": [v]}]
    opt = BlockOptimizer(blocks, rule="random", extrapolate=True, batch_dims=1, seed=seed)
    return opt, (u, v), lambda: (torch.cat([u, v], 1) @ a.T - targets).square().sum(1)


def test_a_state_of_format_version_1_loads_and_resumes(device):
    def revive(item):
        if "dtype" in item:
            return torch.tensor(item["values"], dtype=getattr(torch, item["dtype"]))
        return item

    stored = json.loads(Path(__file__).with_name("state_v1.json").read_text(), object_hook=revive)
    opt, params, loss = stored_run(device, seed=0)
    for p, value in zip(params, stored["params"], strict=True):
        p.detach().copy_(value)
    opt.load_state_dict(stored["state_dict"])
    assert opt.param_groups[1]["lr"] == 0.5
    # This step uses all that is stored (order, step sizes, weights), and no constant of tuning.
    assert_close(opt.step(loss).cpu(), stored["next_objective"])


def test_a_state_that_does_not_fit_is_refused(device):
    two, three = LeastSquares(device, (2,)), LeastSquares(device, (3,))
    opt = two.optimizer()
    opt.step(two.loss)
    state = opt.state_dict()
    with pytest.raises(ValueError, match="batch shape"):
        three.optimizer().load_state_dict(state)
    with pytest.raises(ValueError, match="version 2"):
        opt.load_state_dict(state | {"bsum": state["bsum"] | {"version": 2}})
    with pytest.raises(ValueError, match="BlockOptimizer saved"):
        opt.load_state_dict(torch.optim.SGD(two.params).state_dict())


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_deep_copy_goes_on_alike_and_apart(bound, device):
    problem = LeastSquares(device, (2,))
    opt = problem.optimizer(BOUNDS[bound], rule="random", extrapolate=True)
    opt.step(problem.loss)
    twin, twin_opt = copy.deepcopy((problem, opt))
    expected = [opt.step(problem.loss) for _ in range(2)]
    assert not torch.equal(twin.x, problem.x)
    assert all(torch.equal(twin_opt.step(twin.loss), value) for value in expected)


@pytest.mark.parametrize("options", [{}, {"schedule": [1, 0]}, {"extrapolate": True}])
def test_an_added_group_joins_the_sweep(options, device):
    problem = LeastSquares(device)
    groups = [{"params": [p], "surrogate": problem.exact(i)} for i, p in enumerate(problem.params)]
    opt = BlockOptimizer(groups[:2], **options)
    for _ in range(2):
        opt.step(problem.loss)
    opt.add_param_group(groups[2])
    minimize(opt, problem.loss, tol=1e-14)
    assert_close(problem.x, problem.solution(), atol=1e-5, rtol=0)


def test_schedulers_and_hooks(device):
    w, events = torch.ones((), device=device, requires_grad=True), []
    opt = BlockOptimizer([{"params": [w], "surrogate": Surrogate(argmin=torch.zeros_like)}], lr=0.5)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
    opt.register_step_pre_hook(lambda *_: events.append(("pre", w.item())))
    opt.register_step_post_hook(lambda *_: events.append(("post", w.item())))
    opt.step(w.square)
    scheduler.step()
    minimize(opt, w.square, max_iter=1)
    assert events == [("pre", 1), ("post", 0.5), ("pre", 0.5), ("post", 0.375)]


@pytest.mark.parametrize("rule", ["cyclic", "greedy"])
@pytest.mark.parametrize("bound", [*BOUNDS, "value"])
def test_frozen_and_unused_parameters_stay(bound, rule, device):
    w, unused, alone = (torch.full((2,), 3.0, device=device, requires_grad=True) for _ in range(3))
    frozen, all_frozen = torch.ones(2, device=device), torch.ones(2, device=device)
    make = BOUNDS.get(bound, lambda i: lambda x, y: 40 * (x[0] - x[1]).square().sum())
    blocks = [
        {"params": [w, frozen, unused], "surrogate": make(0)},
        {"params": [all_frozen], "prox": prox.L1(1.0)},
        {"params": [alone], "surrogate": None if bound == "value" else make(1)},
    ]
    opt = BlockOptimizer(blocks, rule=rule, extrapolate=True)
    result = minimize(opt, lambda: 40 * (w - frozen).square().sum())
    assert result.converged and (w - 1).abs().max() < 1e-4
    assert frozen.tolist() == all_frozen.tolist() == [1, 1]
    assert unused.tolist() == alone.tolist() == [3, 3]


def test_it_runs_beside_adam(device):
    problem = LeastSquares(device)
    first, *rest = problem.params
    adam = torch.optim.Adam([first], lr=0.1, betas=(0.7, 0.999))
    opt = BlockOptimizer([{"params": rest, "surrogate": surrogates.Newton()}])
    for _ in range(150):
        adam.zero_grad()
        problem.loss().backward()
        grad = first.grad.clone()
        opt.step(problem.loss)
        assert torch.equal(first.grad, grad)
        adam.step()
    assert_close(problem.x, problem.solution(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("strike", [0, 1, 2, 3])
def test_a_closure_that_raises_leaves_the_last_accepted_point(strike, bound, device):
    problem, calm, calls = LeastSquares(device), LeastSquares(device), itertools.count()
    opt, calm_opt = (p.optimizer(BOUNDS[bound], extrapolate=True) for p in (problem, calm))

    def closure():
        if next(calls) == strike:
            raise OSError("no batch")
        return problem.loss()

    opt.step(problem.loss), calm_opt.step(calm.loss)
    with pytest.raises(OSError, match="no batch"):
        opt.step(closure)
    assert torch.equal(problem.x, calm.x)
    assert torch.equal(opt.step(problem.loss), calm_opt.step(calm.loss))


def test_an_argmin_may_overwrite_its_argument_or_reuse_its_result(device):
    a, b = (torch.full((2,), 8.0, device=device, requires_grad=True) for _ in range(2))
    buffer = torch.empty(2, device=device)
    bound = Surrogate(argmin=lambda y: buffer.copy_(y.div_(2)))
    opt = BlockOptimizer([{"params": [p], "surrogate": bound} for p in (a, b)], lr=0.5)
    minimize(opt, lambda: a @ a + b @ b, max_iter=2)
    assert a.tolist() == b.tolist() == [4.5, 4.5]


def test_a_step_inside_autocast_sees_the_parameters_move(device):
    w = torch.ones(2, 2, device=device, requires_grad=True)
    opt = BlockOptimizer([{"params": [w], "surrogate": surrogates.ForwardBackward(4)}])
    eye = torch.eye(2, device=device)
    with torch.autocast(device.type):
        assert opt.step(lambda: (w @ eye).float().square().sum()) == 1


def test_sparse_gradients_and_named_parameters(device):
    table = nn.Embedding.from_pretrained(randn(4, 2, device=device), freeze=False, sparse=True)
    start, rows = table.weight.detach().clone(), torch.tensor([0, 2], device=device)
    minimize(BlockOptimizer(table.named_parameters()), lambda: table(rows).square().sum())
    assert table.weight[::2].abs().max() < 1e-6 and torch.equal(table.weight[1::2], start[1::2])


@pytest.mark.parametrize("bound", ["default", "newton"])
def test_a_lightning_trainer_fits_and_resumes(bound, tmp_path):
    x = randn(32, 3, dtype=torch.float32)
    batches = [(part, part @ x[0] + 2) for part in x.split(16)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        import lightning

        class Regression(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.w, self.b = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.zeros(()))

            def training_step(self, batch, index):
                loss = (batch[0] @ self.w + self.b - batch[1]).square().mean()
                self.log("loss", loss)
                return loss

            def configure_optimizers(self):
                blocks = [
                    {"params": [self.w], "surrogate": BOUNDS[bound](0)},
                    {"params": [self.b], "prox": prox.NonNegative()},
                ]
                opt = BlockOptimizer(blocks)
                return [opt], [torch.optim.lr_scheduler.ExponentialLR(opt, 0.99)]

        def fit(epochs, checkpoint=None):
            model = Regression()
            trainer = lightning.Trainer(
                max_epochs=epochs,
                accelerator="cpu",
                default_root_dir=tmp_path,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(model, torch.utils.data.DataLoader(batches, None), ckpt_path=checkpoint)
            return model, trainer

        whole, _ = fit(8)
        fit(2)[1].save_checkpoint(tmp_path / "early.ckpt")
        resumed, _ = fit(8, tmp_path / "early.ckpt")
    assert_close(whole.w.detach(), x[0], atol=3e-2, rtol=0)
    assert torch.equal(resumed.w, whole.w) and torch.equal(resumed.b, whole.b)
