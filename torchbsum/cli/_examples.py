"""The data sets that come in TensorLy's wheel."""

from typing import Any, NamedTuple

import numpy as np


class Example(NamedTuple):
    x: np.ndarray
    mask: np.ndarray | None
    names: list[str]


def load_example(name: str) -> Example:
    try:
        from tensorly import datasets
    except ImportError:
        raise ImportError(
            '--example takes its data from TensorLy: pip install "torchbsum[tensorly]"'
        ) from None
    if name == "indian-pines":  # 16-bit counts, which single precision holds exactly
        x = np.asarray(datasets.load_indian_pines().tensor, dtype=np.float32)
        return Example(x, None, ["rows", "columns", "spectral bands"])
    loaders = {
        "covid19": datasets.load_covid19_serology,
        "il2": datasets.load_IL2data,
        "kinetic": datasets.load_kinetic,
    }
    data: Any = loaders[name]()
    missing = data.get("missing_values_position")
    mask = None if missing is None else np.asarray(missing) == 0
    return Example(
        np.asarray(data.tensor), mask, [d.removesuffix(" mode").lower() for d in data.dims]
    )
