"""Powell's example: exact cyclic descent circles six points, none of them stationary.

    f(x) = −x₁x₂ − x₂x₃ − x₃x₁ + Σᵢ max(|xᵢ| − 1, 0)²

On the cycle a block's minimiser is not unique, which BSUM's guarantee asks for. A proximal term
makes it unique, and the greedy rule needs no uniqueness. f has no lower bound, so x is kept in a
box. Rounding breaks the cycle after some 15 sweeps, so only the first 10 are shown.
"""

from functools import partial

import torch
from torch import Tensor

from torchbsum import BlockOptimizer, Surrogate, prox, surrogates

EDGE, EPSILON, SWEEPS = 2.0, 0.1, 10


def powell(x: Tensor) -> Tensor:
    return -(x * x.roll(1)).sum() + (x.abs() - 1).relu().square().sum()


def run(rule: str, weight: float) -> tuple[Tensor, float]:
    """The last point, and the length of a projected gradient step, which is 0 if stationary."""
    start = (-1 - EPSILON, 1 + EPSILON / 2, -1 - EPSILON / 4)
    xs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in start]

    def argmin(i: int, y: Tensor, weight: Tensor | float = 0.0) -> Tensor:
        pull = xs[i - 1] + xs[i - 2] + weight * y
        x = pull / weight if pull.abs() < weight else (pull + 2 * pull.sign()) / (2 + weight)
        return x.clamp(-EDGE, EDGE)

    def bound(i: int) -> Surrogate:
        exact = partial(argmin, i)
        return surrogates.Proximal(weight, argmin=exact) if weight else Surrogate(argmin=exact)

    box = prox.Box(-EDGE, EDGE)
    blocks = [{"params": [x], "surrogate": bound(i), "prox": box} for i, x in enumerate(xs)]
    opt = BlockOptimizer(blocks, rule=rule)
    for _ in range(SWEEPS * (3 if rule == "greedy" else 1)):
        opt.step(lambda: powell(torch.stack(xs)))
    x = torch.stack(xs).detach()
    return x, float((x - box.prox(x - torch.func.grad(powell)(x), 1.0)).norm())


def main() -> None:
    for name, rule, weight in (
        ("exact, cyclic", "cyclic", 0.0),
        ("proximal, cyclic", "cyclic", 1.0),
        ("exact, greedy", "greedy", 0.0),
    ):
        x, residual = run(rule, weight)
        point = ", ".join(f"{value:6.3f}" for value in x)
        print(f"{name:17} x = ({point})  f = {powell(x):6.3f}  stationarity {residual:.1e}")
        assert residual > 1 if name == "exact, cyclic" else residual < 1e-9


if __name__ == "__main__":
    main()
