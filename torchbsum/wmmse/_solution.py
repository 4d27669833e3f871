"""What `solve` returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core._batch import spread
from ..core._result import Outcome
from ._model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Starts(Outcome):
    """The fields of `Solution` for every start, on a leading axis."""

    precoders: Tensor
    receivers: Tensor
    rates: Tensor
    sum_rate: Tensor

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary('sum_rate', self.sum_rate)})"


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Starts):
    """The best start of each problem. Every field leads with the batch axes.

    Attributes:
        precoders: (..., users, tx, streams). Columns beyond a user's own streams are zero.
        receivers: (..., users, rx, streams), the MMSE receivers: the estimate is Uᴴ y.
        rates: (..., users), in bit/s/Hz, without the weights.
        sum_rate: The weighted sum of `rates`.
        history: The weighted sum rate after each iteration, along the last axis.
        n_iter: The iterations taken. See also `converged` and `status`.
        starts: The same fields for every start, on a leading axis.
    """

    starts: Starts


@torch.no_grad()
def collect(model: Model, run: Outcome) -> Solution:
    """The solution that `model` holds, in the shape and precision of the user's channel."""
    network = model._whole
    receivers, rates = network.receive(model.precoders)
    sum_rate, real = (network.weights * rates).sum(-1), network.dtype.to_real()

    def unflatten(x: Tensor) -> Tensor:
        return x.reshape(len(x), *model._batch, *x.shape[model.batch_dims :])

    fields = {
        "precoders": model._at_antennas().to(network.dtype),
        "receivers": unflatten(receivers).to(network.dtype),
        "rates": unflatten(rates).to(real),
        "sum_rate": unflatten(sum_rate).to(real),
        "history": unflatten(run.history).to(real),
        "n_iter": unflatten(run.n_iter),
        "_codes": unflatten(run._codes),
    }
    best = unflatten(sum_rate).nan_to_num(-1, -1).argmax(0, keepdim=True)
    return Solution(
        **{name: x.take_along_dim(spread(best, x), 0)[0] for name, x in fields.items()},
        starts=Starts(**fields),
    )
