"""Parameters, refusals, and the corners that only some operators have."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchbsum import prox

X = torch.ones(2, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: prox.L1(-1), ValueError, "weight must be finite and at least 0, got -1"),
        (lambda: prox.L1("0.1"), TypeError, "weight must be a real number"),
        (lambda: prox.L1(torch.tensor(1j)), TypeError, "weight must be a real number"),
        (lambda: prox.SquaredL2(math.nan), ValueError, "weight must not be NaN"),
        (lambda: prox.NuclearNorm(math.inf), ValueError, "weight must be finite"),
        (lambda: prox.ElasticNet(1, torch.tensor([1, -1])), ValueError, "l2 must be"),
        (lambda: prox.Simplex(-1), ValueError, "total must be"),
        (lambda: prox.L1Ball(-1), ValueError, "radius must be"),
        (lambda: prox.L2Ball(dim=(0, 1)), TypeError, "dim must be an integer"),
        (lambda: prox.Box(1, 0), ValueError, "empty"),
        (lambda: prox.Box([0, 2], 1), ValueError, "empty"),
        (lambda: prox.Box(math.inf, math.inf), ValueError, "empty"),
        (lambda: prox.Box(0, None), TypeError, "upper must be a real number"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), ValueError, "broadcast together"),
        (lambda: prox.GroupLasso(1, groups=[0.5, 1]), ValueError, "integer labels"),
        (lambda: prox.GroupLasso(1, groups=[[0, 1], [2]]), ValueError, "integer labels"),
        (lambda: prox.GroupLasso(1, groups=[0], dim=None), ValueError, "give dim"),
        (lambda: prox.GroupLasso(1, groups=[0, 1]).value(X), ValueError, "2 labels, but x has 3"),
        (lambda: prox.GroupLasso([1, 2, 3]).value(X), ValueError, r"broadcast to \(2, 1\)"),
        (lambda: prox.NuclearNorm([1, 2, 3]).value(X), ValueError, r"broadcast to \(1, 1\)"),
        (lambda: prox.NuclearNorm(1).value(X, 1), ValueError, "two axes"),
        (lambda: prox.L1(torch.ones(4, 2, 3)).prox(X, 1), ValueError, "weight has shape"),
        (lambda: prox.L1(1).prox(X, torch.ones(3), 1), ValueError, "step has shape"),
        (lambda: prox.L1(1).prox(X, -1.0), ValueError, "step must be"),
        (lambda: prox.L1(1).value(X, 3), ValueError, "batch_dims must be"),
        (lambda: prox.L1(1).value(X.long()), TypeError, "floating-point"),
        (lambda: prox.Simplex(dim=1).prox(X, 1, 1), ValueError, "dim=1 is not an axis"),
        (prox.Prox, TypeError, "abstract"),
    ],
)
def test_refuses(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("op", [prox.NonNegative(), prox.Box(0, 1), prox.Simplex()], ids=repr)
def test_ordered_sets_refuse_complex_input(op):
    with pytest.raises(TypeError, match="needs a real x"):
        op.prox(X * 1j, 1.0)
    with pytest.raises(TypeError, match="needs a real x"):
        op.value(X * 1j)


@pytest.mark.parametrize(
    "make",
    [
        prox.L1,
        prox.SquaredL2,
        prox.GroupLasso,
        prox.NuclearNorm,
        prox.Simplex,
        prox.L1Ball,
        prox.L2Ball,
        lambda w: prox.ElasticNet(w, w),
        lambda w: prox.Box(-w, w),
    ],
)
def test_one_parameter_per_member(make, device):
    x = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0)).to(device)
    path = torch.tensor([0.0, 0.5, 2.0])
    op = make(path[:, None, None])
    z = op.prox(x, 0.7, 1)
    assert z.isfinite().all()
    for member, weight in enumerate(path):
        torch.testing.assert_close(z[member], make(weight).prox(x[member], 0.7))
        torch.testing.assert_close(op.value(z, 1)[member], make(weight).value(z[member]))


@pytest.mark.parametrize(
    ("op", "expected"),
    [
        (prox.L1Ball(), [-1, 0.5, 1]),
        (prox.L2Ball(), [-1, 0.5, 1]),
        (prox.Simplex(dim=None), [1, 1, 1]),
        (prox.GroupLasso(1, dim=None), [-2, 0, 1]),
    ],
    ids=repr,
)
def test_scalar_members(op, expected, device):
    x = torch.tensor([-3, 0.5, 4], device=device)
    z = op.prox(x, torch.tensor([1.0, 2, 3], device=device), 1)
    assert z.tolist() == pytest.approx(expected)
    assert op.value(z, 1).shape == (3,)


@pytest.mark.parametrize("dim", [0, 1])
@pytest.mark.parametrize("make", [prox.Simplex, prox.L1Ball, prox.L2Ball])
def test_long_single_precision_vectors_land_inside(make, dim, device):
    noise = torch.rand(100_000, 3, generator=torch.Generator().manual_seed(0))
    x = noise * torch.tensor([1.0, 1e-5, 0.0]) + torch.tensor([0.0, 0.0, 0.1])
    x[0, 1] = 0.9  # one large entry among many that are near its rounding error
    x, op = x.movedim(0, dim).contiguous().to(device), make(dim=dim)
    z = op.prox(x, 1.0)
    assert op.value(z) == 0
    assert op.value(z * 1.0001) == math.inf
    torch.testing.assert_close(z, op.prox(x.double(), 1.0).float(), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("op", [prox.L1(1), prox.GroupLasso(1), prox.GroupLasso(1, groups=[0, 0])])
def test_values_have_a_gradient_at_zero(op, device):
    x = torch.tensor([[0.0, 0.0], [0.0, -2.0]], device=device, requires_grad=True)
    op.value(x).backward()
    assert x.grad.tolist() == [[0, 0], [0, -1]]


def test_takes_arrays_and_copies_its_parameters():
    weight = np.array([2.0, 1.0])[::-1]
    op = prox.L1(weight)
    weight[:] = 0
    assert op.prox(np.array([3.0, 3.0]), np.float32(1)).tolist() == [2, 1]


def test_scale_free_sets():
    free = [prox.NonNegative(), prox.Box(-math.inf, 0), prox.Box([0, -math.inf], math.inf)]
    others = [prox.Box(0, 1), prox.Box([0, 1], math.inf), prox.Simplex(), prox.L1(1)]
    assert all(op._scale_free for op in free)
    assert not any(op._scale_free for op in others)


def test_repr():
    assert repr(prox.Simplex(2, dim=0)) == "Simplex(total=2.0, dim=0)"
    assert repr(prox.ElasticNet(X, 1)) == "ElasticNet(l1=<tensor of shape (2, 3)>, l2=1.0)"


def test_non_negative_is_one_operation():
    calls = []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            calls.append(func)
            return func(*args, **(kwargs or {}))

    with Count():
        prox.NonNegative().prox(X, 1.0, 1)
    assert len(calls) == 1
