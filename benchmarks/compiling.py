"""A small CP step under `torch.compile`, against the same step run eagerly."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchbsum import BlockOptimizer, cp

from .peers import low_rank
from .timing import Row, medians, seconds

STEPS = 100


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    if quick:  # compiling alone takes longer than a quick run
        return
    x = low_rank((20, 20, 20), 3, noise=0.01, shift=2)

    def stepper() -> Callable[[], Tensor]:
        model = cp.Model(x, 3, seed=0, device=device)
        opt = BlockOptimizer(model.blocks(), extrapolate=True, batch_dims=1)
        return lambda: opt.step(model.loss)

    def repeated(step: Callable[[], Tensor]) -> Callable[[], list[Tensor]]:
        return lambda: [step() for _ in range(STEPS)]

    eager, compiled = repeated(stepper()), repeated(torch.compile(stepper(), fullgraph=True))
    first = seconds(compiled)
    torch.testing.assert_close(compiled()[-1], [eager(), eager()][1][-1])
    times = medians({"compiled": compiled, "eager": eager}, 5)
    yield Row(
        "A compiled step, (20, 20, 20), rank 3",
        times["compiled"] / STEPS,
        times["eager"] / STEPS,
        "our eager step",
        note=f"compiling took {first:.0f} s",
    )
