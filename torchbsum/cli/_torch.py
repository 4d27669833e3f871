"""Files of torch's tensors."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._boundary._extras import require
from ._contents import Contents, Hints, Item, Refusal


@contextmanager
def open_safetensors(path: Path, _: Hints) -> Iterator[Contents]:
    with require("safetensors", "reading .safetensors").safe_open(path, "pt") as file:
        yield {
            name: Item(tuple(file.get_slice(name).get_shape()), partial(file.get_tensor, name))
            for name in file.keys()  # noqa: SIM118 (it is no dict)
        }


@contextmanager
def open_pt(path: Path, _: Hints) -> Iterator[Contents]:
    mmap = zipfile.is_zipfile(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of pickles that it then refuses
            saved = torch.load(path, "cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError as error:
        if "zipfile format" in str(error):
            raise Refusal(
                "is not in torch's zip format, and this release of torch loads no other pickled "
                "data safely; load it with an older one, and save it again with torch.save"
            ) from None
        raise Refusal(
            "holds pickled objects other than tensors, which are never loaded, or is damaged; "
            "save a tensor or a dict of tensors with torch.save"
        ) from None
    yield dict(_tensors(saved, ""))


def _tensors(value: Any, name: str) -> Iterator[tuple[str, Item]]:
    """Those in nested dicts and lists are named like "model.0.weight"."""
    if isinstance(value, torch.Tensor):
        yield name, Item(tuple(value.shape), value.detach)
    elif isinstance(value, Mapping | list | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(part, f"{name}.{key}" if name else str(key))
