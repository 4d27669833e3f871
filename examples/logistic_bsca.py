"""Logistic regression by BSCA: a Newton model for each block, with Armijo's rule."""

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torchbsum import BlockOptimizer, minimize, surrogates


def main() -> None:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    x, sign = torch.tensor(features), torch.tensor(2.0 * labels - 1)
    # From here a full Newton step overshoots, so the line search is needed.
    w = x.new_ones(x.shape[1], requires_grad=True)
    b = x.new_zeros((), requires_grad=True)

    def loss() -> Tensor:
        return -torch.nn.functional.logsigmoid(sign * (x @ w + b)).sum() + w.square().sum() / 2

    blocks = [{"params": [p], "surrogate": surrogates.Newton()} for p in (w, b)]
    result = minimize(BlockOptimizer(blocks, line_search=True), loss, tol=1e-14)

    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    distance = max((w - torch.tensor(peer.coef_[0])).abs().max(), abs(b - peer.intercept_[0]))
    print(result)
    print(f"largest difference from scikit-learn's coefficients: {distance:.1e}")
    assert result.converged and distance < 1e-6


if __name__ == "__main__":
    main()
