"""A surrogate's weight or constant: a number, one number per member, or a function."""

from typing import Any

import torch
from torch import Tensor

from ..._boundary import _arguments
from ..._boundary._arrays import as_tensor, has_double, placed
from ._block import UserBlock


class Coefficient:
    """Numbers are checked as they arrive. A tensor that a function returns is not read on the
    host: its negative entries become NaN, which marks those members as non-finite."""

    def __init__(self, name: str, given: Any, *, positive: bool = False) -> None:
        self._name = name
        self._given: Any
        if callable(given):
            self._given = given
        elif isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0:
            values = as_tensor(name, given)
            for value in values.flatten().tolist():
                _arguments.real(f"each entry of {name}", value, positive=positive)
            self._given = (values if has_double(values.device) else values.cpu()).double().clone()
        else:
            self._given = _arguments.real(name, given, positive=positive)

    def at(self, block: UserBlock, argument: Any) -> Tensor:
        """One value per member, in the block's real dtype. A function is given `argument`.

        Replicas take its mean, which suits their mean loss.
        """
        return block.problem.call.mean(self._own(block, argument))

    def _own(self, block: UserBlock, argument: Any) -> Tensor:
        value = (
            block.call(self._given, argument, grad=False) if callable(self._given) else self._given
        )
        name = f"{self._name} of {block.name}"
        batch = block.update.batch
        like = block.update.y[0]
        dtype = torch.promote_types(like.real.dtype, torch.float32)
        if not isinstance(value, Tensor) and not getattr(value, "ndim", 0):
            return torch.full(batch, _arguments.real(name, value), dtype=dtype, device=like.device)
        value = placed(as_tensor(name, value), like.device, dtype)
        if value.numel() == 1:
            value = value.reshape(())
        try:
            value = value.expand(batch)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; it must be one number, or one per batch "
                f"member, shape {tuple(batch)}"
            ) from None
        return value.where(value >= 0, torch.nan)
