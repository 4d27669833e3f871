"""What a GPU would be asked to do. It is counted on a simulated device, so it needs none."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchbsum import coupled, cp, parafac2, prox, tucker, wmmse

from .simulated import SIM, Trace, simulated

STEPS = (28, 92)  # their difference leaves out what a call does once, like the repair


def planted(length: int, rank: int, kind: str = "signed") -> torch.Tensor:
    """A cube in float32 on the device, with 10% noise."""
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(3, length, rank, generator=generator)
    x = torch.einsum(
        "ir,jr,kr->ijk", *(factors.abs() if kind in ("positive", "counts") else factors)
    )
    if kind == "counts":
        return torch.poisson(x, generator).to(SIM)
    x = x + 0.1 * x.std() * torch.randn(x.shape, generator=generator)
    if kind == "holed":
        x[torch.rand(x.shape, generator=generator) < 0.3] = torch.nan
    return x.to(SIM)


def _coupled(**options: Any) -> Any:
    x = planted(30, 5)
    return coupled.decompose([x, x[:, 0]], 5, modes=[("i", "j", "k"), ("i", "l")], **options)


def _beamforming(**options: Any) -> Any:
    channel = wmmse.rayleigh_channel(users=4, tx=4, rx=2, seed=0, dtype=torch.complex64)
    return wmmse.solve(channel.to(SIM), 10.0, 1.0, **options)


CALLS: dict[str, Callable[..., Any]] = {
    "CP": lambda **options: cp.decompose(planted(30, 5), 5, **options),
    "CP, 150³ at rank 10": lambda **options: cp.decompose(planted(150, 10), 10, **options),
    "CP, 30% missing": lambda **options: cp.decompose(planted(30, 5, "holed"), 5, **options),
    "CP, non-negative": lambda **options: cp.decompose(
        planted(30, 5, "positive"), 5, constraints=prox.NonNegative(), **options
    ),
    "CP, Poisson": lambda **options: cp.decompose(
        planted(30, 5, "counts"), 5, loss="poisson", **options
    ),
    "Tucker": lambda **options: tucker.decompose(planted(30, 5), 4, **options),
    "PARAFAC2": lambda **options: parafac2.decompose(
        list(planted(100, 5, "positive")[:10]), 5, **options
    ),
    "coupled": _coupled,
    "WMMSE": _beamforming,
}


def counted(call: Callable[..., Any], **options: Any) -> Counter:
    """The `Trace.counts` of a whole call, and its "steps"."""
    with simulated(), Trace() as trace:
        fit = call(seed=0, **options)
    return trace.counts + Counter(steps=(fit.starts or fit).history.shape[-1])


def per_step(call: Callable[..., Any], steps: tuple[int, int] = STEPS) -> tuple[float, float]:
    """The launches and the waits, while no start stops."""
    short, long = (counted(call, tol=0, max_iter=n) for n in steps)
    extra = long - short
    return extra["launch"] / extra["steps"], extra["wait"] / extra["steps"]


def double_share(counts: Counter) -> float:
    return counts["double"] / (counts["double"] + counts["single"])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.launches", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the calls whose names hold one of these")
    words = parser.parse_args().words or [""]
    warnings.simplefilter("ignore")
    print("Pairs are for 1 and 32 starts. Data are 30³ at rank 5, in float32.\n")
    columns = ("launches a step", "without graphs", "waits a step", "whole call: waits in steps")
    print(f"| call | {' | '.join(columns)} | share in double |\n" + "| --- " * 6 + "|")
    for name, call in CALLS.items():
        if any(word in name for word in words):
            calls = [partial(call, n_starts=n) for n in (1, 32)]
            launches, waits = zip(*map(per_step, calls), strict=True)
            wholes = list(map(counted, calls))
            plain = [per_step(partial(c, fused=False))[0] for c in calls if name.startswith("CP")]
            cells = (
                [f"{count:.0f}" for count in launches],
                [f"{count:.0f}" for count in plain],
                [f"{count:.2f}" for count in waits],
                [f"{whole['wait']} in {whole['steps']}" for whole in wholes],
                [f"{double_share(whole):.0%}" for whole in wholes],
            )
            print(f"| {name} | {' | '.join(map(', '.join, cells))} |", flush=True)


if __name__ == "__main__":
    main()
