"""Mistakes get an error that names the argument or the block, and cost the user nothing."""

import pytest
import torch
from support.least_squares import LeastSquares

from torchbsum import BlockOptimizer, Surrogate, check_surrogate, minimize, prox, surrogates


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rule": "gready"}, ValueError, "rule must be one of"),
        ({"lr": -1}, ValueError, "lr"),
        ({"line_search": "armijo"}, TypeError, "line_search"),
        ({"batch_dims": -1}, ValueError, "batch_dims"),
        ({"batch_dims": 2}, ValueError, "block 0 .* batch_dims=2"),
        ({"schedule": [0, 1]}, ValueError, "leaves out block 2"),
        ({"schedule": []}, ValueError, "leaves out block 0, 1, 2"),
        ({"schedule": [0, 1, 2, 3]}, ValueError, r"schedule\[3\]"),
        ({"schedule": [0, {"blocks": [1, 1, 2]}]}, ValueError, "distinct"),
        ({"schedule": [0, {"block": [1, 2]}]}, ValueError, "'blocks'"),
        ({"schedule": "012"}, TypeError, "schedule"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        BlockOptimizer([{"params": [p]} for p in LeastSquares("cpu").params], **options)


@pytest.mark.parametrize(
    ("group", "error", "words"),
    [
        ({"surrogate": 3}, TypeError, "surrogate of block 3"),
        ({"surrogate": surrogates.Newton}, TypeError, "surrogate of block 3"),
        ({"surrogate": Surrogate()}, ValueError, "block 3 defines nothing"),
        ({"surogate": max}, ValueError, "did you mean 'surrogate'"),
        ({"prox": prox.L1}, TypeError, "prox of block 3"),
        ({"params": []}, ValueError, "block 3 has no parameters"),
    ],
)
def test_a_bad_group_is_not_added(group, error, words):
    problem = LeastSquares("cpu")
    opt = problem.optimizer()
    with pytest.raises(error, match=words):
        opt.add_param_group({"params": [torch.zeros(2, requires_grad=True)], **group})
    assert len(opt.param_groups) == 3 and opt.step(problem.loss).isfinite()


@pytest.mark.parametrize("run", [BlockOptimizer.step, minimize, check_surrogate])
@pytest.mark.parametrize(
    ("bound", "error", "words"),
    [
        (Surrogate(argmin=lambda y: y[0]), ValueError, r"argmin of block 1 .*\(2,\).*\(4, 2\)"),
        (Surrogate(argmin=lambda y: None), TypeError, "argmin of block 1 .* NoneType"),
        (Surrogate(argmin=lambda y: y * 1j), TypeError, "block 1 returned complex"),
        (lambda x, y: x.sum(), ValueError, r"surrogate of block 1 returned shape \(\)"),
        (lambda x, y: y.sum(1), RuntimeError, "surrogate of block 1 has no gradient"),
        (surrogates.ForwardBackward([1, 2]), ValueError, "lipschitz of block 1 has shape"),
        (surrogates.Proximal(lambda step: -1), ValueError, "weight of block 1"),
    ],
)
def test_a_bad_result_of_a_surrogate_names_its_block(bound, error, words, run):
    problem = LeastSquares("cpu", (4,))
    start = problem.x
    with pytest.raises(error, match=words):
        run(problem.optimizer(lambda i: bound if i == 1 else problem.exact(i)), problem.loss)
    assert torch.equal(problem.x, start)


@pytest.mark.parametrize("run", [BlockOptimizer.step, minimize])
@pytest.mark.parametrize("closed_form", [False, True])
def test_a_closure_of_the_wrong_shape_names_the_blocks(closed_form, run):
    problem = LeastSquares("cpu", (4,))
    opt, start = problem.optimizer(lambda i: problem.exact(i) if closed_form else None), problem.x
    with pytest.raises(ValueError, match=r"closure.*block 0.* shape \(\).*\(4,\).*batch_dims"):
        run(opt, lambda: problem.loss().sum())
    assert torch.equal(problem.x, start)


def test_bad_closures():
    problem = LeastSquares("cpu")
    opt = problem.optimizer()
    with pytest.raises(TypeError, match="closure must be a function"):
        opt.step()
    with pytest.raises(TypeError, match="real tensor, got NoneType"):
        opt.step(lambda: None)
    with pytest.raises(RuntimeError, match="block 0, gave no gradient"):
        opt.step(lambda: problem.loss().detach())


@pytest.mark.parametrize(
    "options", [{"max_iter": -1}, {"max_iter": 1.5}, {"tol": torch.nan}, {"callback": 1}]
)
def test_bad_arguments_of_minimize(options):
    problem = LeastSquares("cpu")
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        minimize(problem.optimizer(), problem.loss, **options)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Surrogate(argmin=1), "argmin"),
        (lambda: surrogates.ForwardBackward(0), "lipschitz"),
        (lambda: surrogates.Proximal([1, -1]), "each entry of weight"),
        (lambda: surrogates.EM(max), "m_step, expected_loss or both"),
        (lambda: surrogates.CCCP(None), "concave"),
        (lambda: surrogates.Newton(max_rank=0), "max_rank"),
    ],
)
def test_bad_arguments_of_surrogates(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


@pytest.mark.parametrize(
    ("key", "remedy"),
    [("argmin", "Surrogate"), ("weight_decay", "SquaredL2"), ("line_search", "BlockOptimizer")],
)
def test_an_option_that_a_group_would_ignore_is_refused(key, remedy):
    with pytest.raises(ValueError, match=f"block 0 has the key '{key}'; write .*{remedy}"):
        BlockOptimizer([{"params": [torch.ones(2, requires_grad=True)], key: True}])


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_parameter_listed_twice_is_refused():
    with pytest.raises(ValueError, match="block 0 has the same parameter twice"):
        BlockOptimizer([torch.ones(2, requires_grad=True)] * 2)


def test_an_empty_batch_is_refused():
    with pytest.raises(ValueError, match="at least one member"):
        BlockOptimizer([torch.ones(0, 2, requires_grad=True)], batch_dims=1)
