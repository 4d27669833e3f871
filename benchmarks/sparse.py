"""ALS on sparse tensors against pyttb, from the same start, and at ten times the data."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyttb
import torch

from torchbsum import cp

from .memory import megabytes, peak_bytes
from .timing import Row, clock, interleave, seconds

RANK = 10
SWEEPS = 3


class Problem:
    """Distinct, uniformly placed nonzeros in a cube, in float64."""

    def __init__(self, side: int, nonzeros: int, device: torch.device) -> None:
        rng, shape = np.random.default_rng(0), (side,) * 3
        places = rng.choice(side**3, nonzeros, replace=False)
        indices, values = np.stack(np.unravel_index(places, shape)), rng.random(nonzeros)
        self.name = f"sparse {side}³, {nonzeros:,} nonzeros, rank {RANK}"
        self.init = [rng.random((side, RANK)) for _ in shape]
        self.x = torch.sparse_coo_tensor(
            indices, values, shape, device=device, check_invariants=False
        )
        self.theirs = pyttb.sptensor(indices.T, values[:, None], shape)

    def ours(self, sweeps: int, callback: Callable[[Any], None] | None = None) -> float:
        """The share of ‖x‖ that the fit explains, which pyttb reports too."""
        options = {"method": "als", "max_iter": sweeps, "tol": 0, "callback": callback}
        return 1 - float(cp.decompose(self.x, RANK, init=self.init, **options).error)

    def peer(self, sweeps: int) -> float:
        init = pyttb.ktensor(self.init)
        return pyttb.cp_als(self.theirs, RANK, 0, sweeps, init=init, printitn=0)[2]["fit"]

    def our_sweep(self) -> float:
        times: list[float] = []
        self.ours(SWEEPS + 1, lambda _: times.append(clock()))
        return (times[-1] - times[0]) / SWEEPS

    def peer_sweep(self) -> float:
        """pyttb has no callback, so its set-up is taken out as the difference of two runs."""
        return (seconds(lambda: self.peer(3)) - seconds(lambda: self.peer(1))) / 2


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    side, nonzeros = (2_000, 200_000) if quick else (10_000, 5_000_000)
    large, small = (Problem(side, count, device) for count in (nonzeros, nonzeros // 10))
    measures = {"ours": large.our_sweep, "peer": large.peer_sweep, "small": small.our_sweep}
    times = interleave(measures, 1 if quick else 3)
    fits: list[float] = []
    our_peak = peak_bytes(lambda: fits.append(large.ours(2)), device)
    peer_peak = peak_bytes(lambda: fits.append(large.peer(2)))
    np.testing.assert_allclose(*fits, rtol=1e-5)
    yield Row(
        f"{large.name}, per sweep",
        times["ours"],
        times["peer"],
        "pyttb cp_als",
        f"the same fit; peak extra memory {megabytes(our_peak)} against {megabytes(peer_peak)}; "
        f"sorting and the final error add {seconds(lambda: large.ours(0)):.2g} s to our call",
    )
    yield Row(
        "The same, against ten sweeps over a tenth of the nonzeros",
        times["ours"],
        10 * times["small"],
        "torchbsum",
        note=f"ten times the data takes {times['ours'] / times['small']:.1f} times the time",
    )
