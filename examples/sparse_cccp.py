"""Sparse regression with the non-convex minimax concave penalty (MCP), by CCCP.

MCP is λ|w| minus a Huber function. Replacing that concave part by its tangent leaves a lasso.
Large coefficients end up unpenalised, so MCP has none of the lasso's shrinkage.
"""

import torch
from torch import Tensor

from torchbsum import BlockOptimizer, check_surrogate, minimize, prox, surrogates

LAMBDA, GAMMA = 0.2, 3.0


def concave(w: Tensor) -> Tensor:
    zero = torch.zeros_like(w)
    return -torch.nn.functional.huber_loss(w, zero, "sum", delta=GAMMA * LAMBDA) / GAMMA


def main() -> None:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(80, 120, dtype=torch.float64, generator=generator)
    truth = torch.cat([x.new_tensor([3, -2, 2, 1.5, -1.5]), x.new_zeros(115)])
    y = x @ truth + 0.2 * torch.randn(80, dtype=torch.float64, generator=generator)
    w = torch.zeros_like(truth, requires_grad=True)

    def loss() -> Tensor:
        return (x @ w - y).square().mean() / 2 + concave(w)

    block = {"params": [w], "surrogate": surrogates.CCCP(concave), "prox": prox.L1(LAMBDA)}
    opt = BlockOptimizer([block])
    opt.step(loss)  # the tangent at 0 is flat, so the first step solves the plain lasso
    lasso = w.detach().clone()
    check_surrogate(opt, loss)
    result = minimize(opt, loss, tol=1e-12)

    oracle = torch.zeros_like(truth)
    oracle[:5] = torch.linalg.lstsq(x[:, :5], y).solution
    for name, fit in (
        ("lasso", lasso),
        ("MCP", w.detach()),
        ("least squares on the support", oracle),
    ):
        print(f"{name}: {fit.count_nonzero()} non-zeros, error {(fit - truth).norm():.4f}")
    assert result.converged and torch.allclose(w, oracle, atol=1e-6)


if __name__ == "__main__":
    main()
