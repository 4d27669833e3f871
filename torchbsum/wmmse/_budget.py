"""The constraint on a model's precoders."""

import torch
from torch import Tensor

from ..core._model import Holder

# A cell that was scaled to its budget may measure this much more, by rounding.
BUDGET_SLACK = 1e-12


class Budget:
    """The precoders that keep to the power budgets and each user's streams, as a block's `prox`."""

    def __init__(self, holder: Holder) -> None:
        self._holder = holder

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        network = self._holder.problem.network
        if batch_dims != (expected := self._holder.problem.batch_dims):
            raise ValueError(
                f"batch_dims must be model.batch_dims, which is {expected} for "
                f"this model, got {batch_dims}"
            )
        spent = network.spent(x)
        over = (spent > network.power * (1 + BUDGET_SLACK)).any(-1)
        if network.antenna_power is not None:
            limits = network.antenna_power * (1 + BUDGET_SLACK)
            over = over | (network.spent_by_group(x) > limits).any((-2, -1))
        return spent.new_zeros(over.shape).masked_fill(over, torch.inf)

    def prox(self, x: Tensor, step: Tensor | float, batch_dims: int = 0) -> Tensor:
        network = self._holder.problem.network
        return network.within_budget(x * network.layout.used[:, None, :])
