"""Tucker's plain call against those of TensorLy and pyttb, each timed whole."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyttb
import torch
from tensorly import decomposition

from torchbsum import tucker

from . import tensors
from .timing import Row, medians

CASES = [
    ("COVID-19", tensors.covid, (5, 3, 4)),
    ("a ResNet-18 kernel, float32", partial(tensors.kernel, "layer2.0.conv2"), (48, 48, 5)),
    ("kinetic", tensors.kinetic, (4, 4, 4, 4)),
    ("Indian Pines", tensors.indian_pines, (20, 20, 10)),
]


def rows(device: torch.device, quick: bool) -> Iterator[Row]:
    logging.disable(logging.WARNING)  # pyttb's remarks on its own copies
    for name, load, ranks in CASES[: 1 if quick else None]:
        x = load()
        calls = {
            "ours": partial(tucker.decompose, x, ranks, device=device),
            "TensorLy": partial(decomposition.tucker, x, ranks),
            "pyttb": partial(pyttb.tucker_als, pyttb.tensor(x), np.array(ranks), printitn=0),
        }
        models = {
            "ours": calls["ours"]().to_tensor().numpy(force=True),
            "TensorLy": calls["TensorLy"]().to_tensor(),
            "pyttb": calls["pyttb"]()[0].full().data,
        }
        errors = {key: np.linalg.norm(x - m) / np.linalg.norm(x) for key, m in models.items()}
        times = medians(calls, 1 if quick else 7, warm_up=False)
        for peer in ("TensorLy", "pyttb"):
            note = f"errors {errors['ours']:.6f} and {errors[peer]:.6f}"
            yield Row(f"Tucker, {name}, {ranks}", times["ours"], times[peer], peer, note)
