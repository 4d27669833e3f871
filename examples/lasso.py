"""A lasso path in one batch, by proximal gradient steps, beside scikit-learn's."""

import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from torchbsum import BlockOptimizer, minimize, prox


def main() -> None:
    x, y = map(torch.tensor, load_diabetes(return_X_y=True))
    y = y - y.mean()
    alphas = torch.tensor([2.0, 1.0, 0.3, 0.1, 0.03], dtype=torch.float64)
    w = torch.zeros(len(alphas), x.shape[1], dtype=torch.float64, requires_grad=True)

    blocks = [{"params": [w], "prox": prox.L1(alphas[:, None])}]
    opt = BlockOptimizer(blocks, extrapolate=True, batch_dims=1)
    result = minimize(opt, lambda: (w @ x.T - y).square().mean(1) / 2, tol=1e-15)

    print("alpha  steps  non-zeros  relative distance from scikit-learn's")
    for alpha, ours, steps in zip(alphas.tolist(), w.detach(), result.n_iter, strict=True):
        peer = Lasso(alpha, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(
            x.numpy(), y.numpy()
        )
        theirs = torch.tensor(peer.coef_)
        distance = (ours - theirs).norm() / theirs.norm()
        print(f"{alpha:5}  {steps:5}  {ours.count_nonzero():9}  {distance:.1e}")
        assert distance < 1e-5 and torch.equal(ours == 0, theirs == 0)


if __name__ == "__main__":
    main()
