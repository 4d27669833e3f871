"""Keeps the autograd graph of a closure that calls `backward` itself, for second derivatives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class KeepGraph(TorchFunctionMode):
    """Inside, `backward` retains its graph, and `roots` gets the scalars it differentiated."""

    def __init__(self) -> None:
        super().__init__()
        self.roots: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.backward, torch.autograd.backward):
            outputs = _listed(args[0])
            weights = _listed(kwargs.get("gradient", kwargs.get("grad_tensors")), len(outputs))
            for output, weight in zip(outputs, weights, strict=True):
                self.roots.append((output if weight is None else output * weight).sum())
            kwargs = {**kwargs, "retain_graph": True}
        return func(*args, **kwargs)


def _listed(given: Any, count: int = 1) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * count
