"""Large dense tensors, with peak memory beside time: against TensorLy, from a file, and scaled."""

import functools
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorly
import torch
from tensorly.decomposition import parafac

from torchbsum import cp

from .memory import megabytes, peak_bytes
from .timing import Row, interleave, seconds

RANK = 20
SWEEPS = 5
NOISE = 0.1


def tensor(shape: tuple[int, int, int]) -> np.ndarray:
    """Low rank plus noise, in float32. Built slice by slice, so that it is never held twice."""
    rng = np.random.default_rng(0)
    a, b, c = (rng.standard_normal((rows, RANK), np.float32) for rows in shape)
    x = np.empty(shape, np.float32)
    for weights, matrix in zip(a, x, strict=True):
        rng.standard_normal(dtype=np.float32, out=matrix)
        matrix *= NOISE * RANK**0.5
        matrix += (b * weights) @ c.T
    return x


def measure(
    functions: Mapping[str, Callable[[], object]], repeats: int, device: torch.device
) -> tuple[dict[str, float], dict[str, str]]:
    """The median seconds of each call, and its highest peak of extra memory once warm."""
    peaks: dict[str, list[float]] = {name: [] for name in functions}

    def once(name: str) -> float:
        taken: list[float] = []
        peaks[name].append(peak_bytes(lambda: taken.append(seconds(functions[name])), device))
        return taken[0]

    times = interleave({name: functools.partial(once, name) for name in functions}, repeats)
    return times, {name: megabytes(max(values[1:])) for name, values in peaks.items()}


def against_tensorly(side: int, repeats: int, device: torch.device) -> Row:
    """The same sweeps of ALS from the same start, against the faster of TensorLy's backends."""
    x = torch.from_numpy(tensor((12, side, side))).to(device)
    generator = torch.Generator().manual_seed(1)
    init = [torch.randn(rows, RANK, generator=generator).to(device) for rows in x.shape]
    first_factors: dict[str, Any] = {}

    def ours() -> None:
        fit = cp.decompose(x, RANK, method="als", init=init, max_iter=SWEEPS, tol=0)
        first_factors["ours"] = fit.factors[0]

    def peer(backend: str) -> None:
        arrays = [x, torch.ones(RANK, device=device), *(factor.clone() for factor in init)]
        data, weights, *start = [a.numpy() if backend == "numpy" else a for a in arrays]
        with tensorly.backend_context(backend):
            fit = parafac(data, RANK, n_iter_max=SWEEPS, init=(weights, start), tol=0)
        first_factors[backend] = torch.as_tensor(fit.factors[0])

    backends = ["numpy", "pytorch"] if device.type == "cpu" else ["pytorch"]
    peers = {backend: functools.partial(peer, backend) for backend in backends}
    times, peaks = measure({"ours": ours, **peers}, repeats, device)
    best = min(backends, key=times.__getitem__)
    cosines = torch.nn.functional.normalize(first_factors[best], dim=0).T @ first_factors["ours"]
    assert cosines.abs().amax(0).min() > 0.99, "the two did not reach the same fit"
    return Row(
        f"{tuple(x.shape)}, rank {RANK}, {SWEEPS} sweeps of ALS",
        times["ours"],
        times[best],
        f"TensorLy parafac ({best})",
        note=f"peak extra memory {peaks['ours']} against {peaks[best]}; "
        f"the tensor has {megabytes(x.nbytes)}",
    )


def from_a_file(side: int, limit: str, quick: bool, device: torch.device) -> Iterator[Row]:
    x = torch.from_numpy(tensor((side,) * 3))
    errors: dict[str, float] = {}

    def fit(name: str, data: Any, **options: Any) -> Callable[[], None]:
        options |= {"method": "als", "max_iter": SWEEPS, "tol": 0, "seed": 0, "device": device}
        return lambda: errors.update({name: float(cp.decompose(data, RANK, **options).error)})

    with tempfile.TemporaryDirectory() as directory:
        np.save(path := Path(directory, "x.npy"), x.numpy())
        x = x.to(device)
        calls = {
            "file": fit("file", np.load(path, mmap_mode="r"), memory_limit=limit),
            "memory": fit("memory", x),
            "tenth": fit("tenth", x[: side // 10]),
        }
        times, peaks = measure(calls, 1 if quick else 2, device)
        del calls  # which closes the map
    np.testing.assert_allclose(errors["file"], errors["memory"], rtol=1e-3)
    work = f"{side}³ ({megabytes(x.nbytes)}), rank {RANK}, {SWEEPS} sweeps"
    yield Row(
        f"{work}, from a cached file under memory_limit={limit!r}",
        times["file"],
        times["memory"],
        "torchbsum in memory",
        f"the same fit; peak extra memory {peaks['file']} against {peaks['memory']}",
    )
    yield Row(
        f"{work}, against ten calls on a tenth of its slices",
        times["memory"],
        10 * times["tenth"],
        "torchbsum",
        note=f"ten times the data takes {times['memory'] / times['tenth']:.1f} times the time; "
        f"peak extra memory {peaks['memory']} against {peaks['tenth']}",
    )


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    yield against_tensorly(600 if quick else 3000, 1 if quick else 2, device)
    yield from from_a_file(*((300, "16MB") if quick else (1000, "256MB")), quick, device)
