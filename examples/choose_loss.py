"""Three kinds of data, each fitted by squared error and by the loss that suits it."""

import torch

from torchbsum import cp, prox


def main(shape: tuple[int, ...] = (60, 50, 40), rank: int = 3) -> list[tuple[float, float]]:
    generator = torch.Generator().manual_seed(0)
    parts = [torch.randn(rows, rank, generator=generator) for rows in shape]
    values = torch.einsum("ir,jr,kr->ijk", *parts)
    options = {"n_starts": 2, "seed": 0}

    def model(x: torch.Tensor, **more: object) -> torch.Tensor:
        return cp.decompose(x, rank, **options, **more).to_tensor()

    # Low counts: squared error trusts the large ones too much, since they are the noisy ones.
    rates = 0.2 * torch.einsum("ir,jr,kr->ijk", *(part.square() for part in parts))
    counts = torch.poisson(rates, generator)
    plain = model(counts, constraints=prox.NonNegative())
    cases = {"poisson": (rates, plain, model(counts, loss="poisson"))}

    # Yes or no: the chances are not of low rank, but their logits are.
    answers = torch.bernoulli(values.sigmoid(), generator=generator)
    plain = (model(answers - 0.5) + 0.5).clamp(0, 1)
    cases["bernoulli"] = (values.sigmoid(), plain, model(answers, loss="bernoulli").sigmoid())

    # One reading in fifty is far off.
    readings = values + 0.1 * torch.randn(shape, generator=generator)
    readings += 10 * (torch.rand(shape, generator=generator) < 0.02)
    cases["huber"] = (values, model(readings), model(readings, loss="huber"))

    errors = []
    print("distance from the truth, by squared error and by the loss")
    for loss, (truth, *fits) in cases.items():
        squared, suited = (float((fit - truth).norm() / truth.norm()) for fit in fits)
        print(f"{loss:10} {squared:.4f}  {suited:.4f}")
        errors.append((squared, suited))
    return errors


if __name__ == "__main__":
    main()
