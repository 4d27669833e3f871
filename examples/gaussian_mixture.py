"""A Gaussian mixture from many starts at once, by EM and by block EM, beside scikit-learn's."""

import torch
from sklearn.datasets import make_blobs
from sklearn.mixture import GaussianMixture
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchbsum import BlockOptimizer, minimize
from torchbsum.surrogates import EM

CENTRES = [[0, 0], [5, 1], [1, 6]]


class Mixture(torch.nn.Module):
    """S mixtures of K components for the points x (N, D), from the means (S, K, D)."""

    def __init__(self, x: Tensor, means: Tensor) -> None:
        super().__init__()
        starts, k, d = means.shape
        self.x = x
        self.weights = torch.nn.Parameter(x.new_full((starts, k), 1 / k))
        self.means = torch.nn.Parameter(means.clone())
        self.covariances = torch.nn.Parameter(torch.eye(d).to(x).repeat(starts, k, 1, 1))

    def log_joint(self) -> Tensor:  # (N, S, K)
        components = MultivariateNormal(self.means, self.covariances)
        return self.weights.log() + components.log_prob(self.x[:, None, None])

    def loss(self) -> Tensor:
        return -self.log_joint().logsumexp(-1).mean(0)

    def e_step(self, _: object) -> Tensor:
        return self.log_joint().softmax(-1)

    def fit_weights(self, posterior: Tensor) -> Tensor:
        return posterior.mean(0)

    def fit_means(self, posterior: Tensor) -> Tensor:
        return torch.einsum("nsk,nd->skd", posterior / posterior.sum(0), self.x)

    def fit_covariances(self, posterior: Tensor, means: Tensor | None = None) -> Tensor:
        offsets = self.x[:, None, None] - (self.means if means is None else means)
        return torch.einsum("nsk,nskd,nske->skde", posterior / posterior.sum(0), offsets, offsets)

    def fit_all(self, posterior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means = self.fit_means(posterior)
        return self.fit_weights(posterior), means, self.fit_covariances(posterior, means)


def scikit_learn(x: Tensor, means: Tensor) -> float:
    k, d = means.shape
    peer = GaussianMixture(
        k,
        weights_init=[1 / k] * k,
        means_init=means.numpy(),
        precisions_init=torch.eye(d).to(x).repeat(k, 1, 1).numpy(),
        init_params="random",
        reg_covar=0,
        tol=1e-12,
        max_iter=1000,
    )
    return peer.fit(x.numpy()).score(x.numpy())


def main(starts: int = 16) -> None:
    x = torch.tensor(make_blobs(400, centers=CENTRES, cluster_std=[1, 1.5, 0.7], random_state=0)[0])
    generator = torch.Generator().manual_seed(0)
    means = x[torch.randperm(len(x), generator=generator)[: 3 * starts]].view(starts, 3, 2)
    theirs = x.new_tensor([scikit_learn(x, start) for start in means])
    print(f"scikit-learn: best log-likelihood {theirs.max():.9f}")

    whole, split = Mixture(x, means), Mixture(x, means)
    one_block = [{"params": whole.parameters(), "surrogate": EM(whole.e_step, whole.fit_all)}]
    three_blocks = [
        {"params": [split.weights], "surrogate": EM(split.e_step, split.fit_weights)},
        {"params": [split.means], "surrogate": EM(split.e_step, split.fit_means)},
        {"params": [split.covariances], "surrogate": EM(split.e_step, split.fit_covariances)},
    ]
    for name, model, blocks in (("EM", whole, one_block), ("block EM", split, three_blocks)):
        result = minimize(BlockOptimizer(blocks, batch_dims=1), model.loss, tol=1e-13, shrink=True)
        ours = -result.objective
        same = (ours - theirs).abs() < 1e-8
        print(
            f"{name}: best log-likelihood {ours.max():.9f}, a median of {result.n_iter.median()} "
            f"steps; {same.sum()} of {starts} starts end where scikit-learn's do"
        )
        assert abs(ours.max() - theirs.max()) < 1e-8
        # Block EM takes another path, which may lead to another local optimum.
        assert same.all() or model is split


if __name__ == "__main__":
    main()
