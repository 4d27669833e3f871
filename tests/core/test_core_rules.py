"""Which block moves, and how far: rules, schedules, `lr`, the line search and extrapolation."""

import pytest
import torch
from support.least_squares import LeastSquares
from torch.testing import assert_close

from torchbsum import BlockOptimizer, Surrogate, minimize, prox, surrogates


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_cyclic_rule_is_block_gauss_seidel(dtype, device):
    problem = LeastSquares(device, dtype=dtype)
    opt, x = problem.optimizer(problem.exact), problem.x
    for _ in range(3):
        objective = opt.step(problem.loss)
        for block in range(3):
            x = problem.minimised(x, [block])
        assert_close(problem.x, x)
        assert_close(objective, problem.at(x))
        assert not objective.requires_grad


def test_the_random_rule_shuffles_whole_sweeps_by_its_seed(device):
    def orders(seed):
        problem, visits = LeastSquares(device), []
        opt = problem.optimizer(
            lambda i: Surrogate(argmin=lambda y: visits.append(i) or y), rule="random", seed=seed
        )
        for _ in range(30):
            opt.step(problem.loss)
        return [tuple(visits[k : k + 3]) for k in range(0, 90, 3)]

    state = torch.get_rng_state()
    assert all(sorted(order) == [0, 1, 2] for order in orders(1))
    assert len(set(orders(1))) == 6
    assert orders(1) == orders(1) != orders(2)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("given", ["argmin", "value", "both"])
def test_the_greedy_rule_updates_the_block_with_the_lowest_bound(given, device):
    """With a value the bound decides (MISUM); without, the objective does."""
    problem, weights = LeastSquares(device, (8,)), [30.0, 0.0, 3.0]

    def bound(i):
        value = problem.value(i, weight=weights[i]) if given != "argmin" else None
        argmin = problem.argmin(i, weight=weights[i]) if given != "value" else None
        return Surrogate(value, argmin=argmin)

    opt, x = problem.optimizer(bound, rule="greedy"), problem.x
    for _ in range(4):
        opt.step(problem.loss)
        candidates = torch.stack([problem.minimised(x, [i], weights[i]) for i in range(3)])
        heights = problem.at(candidates)
        if given != "argmin":
            heights += x.new_tensor(weights)[:, None] / 2 * (candidates - x).square().sum(-1)
        x = candidates[heights.argmin(0), range(8)]
        assert_close(problem.x, x)


def test_the_greedy_rule_counts_penalties_and_ignores_constants(device):
    a, b = (torch.tensor(v, device=device, requires_grad=True) for v in (1.0, 1.0))
    blocks = [
        {"params": [a], "surrogate": lambda x, y: 2 * x**2 - 100},
        {"params": [b], "surrogate": lambda x, y: x**2, "prox": prox.L1(5.0)},
    ]
    objective = BlockOptimizer(blocks, rule="greedy").step(lambda: 2 * a**2 + b**2)
    assert (a.item(), b.item(), objective.item()) == (1, 0, 2)


def test_a_schedule_runs_its_overlapping_entries_in_order(device):
    problem = LeastSquares(device)
    schedule = [
        {"blocks": [2, 0], "surrogate": Surrogate(argmin=problem.argmin(2, 0))},
        0,
        {"blocks": [1, 2], "surrogate": problem.value(1, 2)},
        0,
    ]
    x = problem.x
    problem.optimizer(problem.exact, schedule=schedule).step(problem.loss)
    for blocks in ([2, 0], [0], [1, 2], [0]):
        x = problem.minimised(x, blocks)
    assert_close(problem.x, x)


@pytest.mark.parametrize("rule", ["cyclic", "random", "greedy"])
@pytest.mark.parametrize("line_search", [False, True])
def test_overlapping_schedules_descend_to_the_solution(rule, line_search, device):
    problem = LeastSquares(device, (2,))
    problem.a += 3 * torch.eye(9, 6, device=device)
    schedule = [
        {
            "blocks": pair,
            "surrogate": surrogates.Newton()
            if line_search
            else Surrogate(argmin=problem.argmin(*pair)),
        }
        for pair in ([0, 1], [1, 2], [2, 0])
    ]
    opt = problem.optimizer(rule=rule, schedule=schedule, line_search=line_search, seed=0)
    result = minimize(opt, problem.loss, tol=1e-9)
    assert result.converged.all() and (result.history.diff() <= 1e-12).all()
    assert_close(problem.x, problem.solution(), atol=1e-3, rtol=0)


def test_lr_scales_each_move(device):
    problem = LeastSquares(device)
    opt, x = problem.optimizer(problem.exact, lr=0.5), problem.x
    opt.param_groups[1]["lr"] = 1.5
    opt.step(problem.loss)
    for block, lr in enumerate([0.5, 1.5, 0.5]):
        x = x.lerp(problem.minimised(x, [block]), lr)
    assert_close(problem.x, x)


def test_a_long_move_and_an_infeasible_start_are_projected(device):
    w = torch.tensor([-3.0, 1.0], device=device, requires_grad=True)
    seen = []
    bound = Surrogate(argmin=lambda y: seen.append(y.tolist()) or y.new_tensor([1.0, 0.0]))
    opt = BlockOptimizer([{"params": [w], "surrogate": bound, "prox": prox.NonNegative()}], lr=1.5)
    opt.step(w.sum)
    assert seen == [[0, 1]] and w.tolist() == [1.5, 0]


def test_armijo_halves_each_members_step_until_it_descends(device):
    """For ½x², a move of −t·x passes once t is below 2."""
    lengths = torch.tensor([0.5, 3.0, 100.0], device=device)
    w = torch.ones(3, device=device, requires_grad=True)
    block = {"params": [w], "surrogate": Surrogate(argmin=lambda y: y - lengths * y)}
    BlockOptimizer([block], line_search=True, batch_dims=1).step(lambda: w**2 / 2)
    assert_close(w.detach(), 1 - lengths / lengths.new_tensor([1, 2, 64]))


def test_armijo_refuses_ascent_and_backs_out_of_nan(device):
    w = torch.tensor([2.0, 2.0], device=device, requires_grad=True)
    block = {"params": [w], "surrogate": Surrogate(argmin=lambda y: y.new_tensor([5.0, -2.0]))}
    BlockOptimizer([block], line_search=True, batch_dims=1).step(lambda: w - w.log())
    assert w.tolist() == [2, 1]


@pytest.mark.parametrize("rule", ["cyclic", "greedy"])
@pytest.mark.parametrize("penalty", [None, prox.L1(0.5), prox.Simplex()])
def test_extrapolation_is_monotone_and_saves_steps(rule, penalty, device):
    problem = LeastSquares(device, (3,))
    fast = problem.member(slice(None))
    plain = minimize(problem.optimizer(prox=penalty, rule=rule), problem.loss, max_iter=16, tol=0)
    opt = fast.optimizer(prox=penalty, rule=rule, extrapolate=True)
    result = minimize(opt, fast.loss, max_iter=16, tol=0)
    assert (result.history.diff() <= 1e-12).all()
    assert result.objective.sum() <= plain.objective.sum() + 1e-6
    assert penalty is not None or result.objective.sum() < plain.objective.sum() - 1e-3
    extra = sum(penalty.value(p.detach(), 1) for p in fast.params) if penalty else 0
    assert_close(result.objective, fast.at(fast.x) + extra)


BOUNDS = {
    "default": lambda problem: lambda i: None,
    "closed form": lambda problem: problem.exact,
    "value": lambda problem: lambda i: problem.value(i, weight=1.0),
    "newton": lambda problem: lambda i: surrogates.Newton(),
}


@pytest.mark.parametrize(
    ("bound", "options"),
    [
        *((bound, {"rule": rule}) for bound in BOUNDS for rule in ("cyclic", "greedy")),
        ("default", {"extrapolate": True, "prox": prox.L1(0.1)}),
        ("default", {"rule": "random", "seed": 3}),
        ("closed form", {"line_search": True, "lr": 5.0}),
    ],
)
def test_a_batch_of_any_scales_equals_its_members_alone(bound, options, device):
    batch = LeastSquares(device, (3, 1))
    scales = batch.b.new_tensor([1e-5, 1.0, 1e5]).view(3, 1, 1)
    batch.a, batch.b = batch.a * scales[..., None], batch.b * scales
    members = [batch.member((i, 0)) for i in range(3)]
    for problem in (batch, *members):
        opt = problem.optimizer(BOUNDS[bound](problem), **options)
        for _ in range(3):
            opt.step(problem.loss)
    assert_close(batch.x[:, 0], torch.stack([member.x for member in members]))
