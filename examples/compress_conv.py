"""Compress a convolution layer: CP turns its kernel into four small convolutions in a row."""

import torch
from torch import nn

from torchbsum import cp


def factorised(layer: nn.Conv2d, fit: cp.Fit) -> nn.Sequential:
    """For a layer with stride 1, no dilation and one group."""
    weights, (outputs, inputs, rows, columns) = fit
    rank, (height, width), (above, beside) = len(weights), layer.kernel_size, layer.padding
    chain = nn.Sequential(
        nn.Conv2d(layer.in_channels, rank, 1, bias=False),
        nn.Conv2d(rank, rank, (height, 1), padding=(above, 0), groups=rank, bias=False),
        nn.Conv2d(rank, rank, (1, width), padding=(0, beside), groups=rank, bias=False),
        nn.Conv2d(rank, layer.out_channels, 1),
    )
    kernels = (inputs.T, rows.T, columns.T, outputs * weights)
    with torch.no_grad():
        for conv, kernel in zip(chain, kernels, strict=True):
            conv.weight.copy_(kernel.reshape(conv.weight.shape))
        chain[-1].bias.copy_(layer.bias)
    return chain


@torch.no_grad()
def main(channels: int = 64, rank: int = 32) -> None:
    # In place of a trained kernel: components of falling size, and some noise.
    generator = torch.Generator().manual_seed(0)
    layer = nn.Conv2d(channels, channels, 3, padding=1)
    parts = [torch.randn(rows, 2 * rank, generator=generator) for rows in layer.weight.shape]
    sizes = 0.05 ** (torch.arange(2 * rank) / rank)
    kernel = torch.einsum("r,or,ir,hr,wr->oihw", sizes, *parts)
    kernel += 0.02 * kernel.std() * torch.randn(kernel.shape, generator=generator)
    layer.weight.copy_(kernel / kernel.norm() * channels**0.5)

    fit = cp.decompose(layer.weight, rank, n_starts=4, tol=1e-4, seed=0)
    small = factorised(layer, fit)

    images = torch.randn(8, channels, 32, 32, generator=generator)
    output, expected = small(images), layer(images)
    error = (output - expected).norm() / expected.norm()
    before, after = (sum(p.numel() for p in net.parameters()) for net in (layer, small))
    print(f"{before} parameters became {after}")
    print(f"relative error of the kernel {fit.error:.4f}, of the output {error:.4f}")

    # The chain is exactly the convolution with the fitted kernel, so on white noise the output's
    # error is the kernel's.
    exact = nn.functional.conv2d(images, fit.to_tensor(), layer.bias, padding=1)
    torch.testing.assert_close(output, exact, atol=1e-4, rtol=1e-4)
    assert abs(error / fit.error - 1) < 0.1 and error < 0.1


if __name__ == "__main__":
    main()
