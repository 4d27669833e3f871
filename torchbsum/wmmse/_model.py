"""Weighted sum-rate maximisation as two blocks, each with the paper's log-det bound."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import Parameter

from .._boundary import _arguments as scalars
from ..core._batch import Values
from ..core._closure._block import Block
from ..core._problem import Problem
from ..core._surrogate import Surrogate
from . import _arguments, _starts
from ._matrices import cholesky, inverse_factor, log2det, product
from ._network import Network
from ._ridge import Ridge

METHODS = ("accelerated", "plain")
# A cell that was scaled to its budget may measure this much more, by rounding.
BUDGET_SLACK = 1e-12


class Model(Problem):
    """The problem that `solve` solves, as a module for use with `BlockOptimizer`.

    The loss is Σᵤ weightᵤ · log₂ det Eᵤ, where Eᵤ is the covariance of user u's symbol errors.
    At the best receivers, as after every cyclic sweep, it is minus the weighted sum rate.

    The arguments are those of `solve`; `method` only chooses the closed form to start from.

    Attributes:
        precoders: (starts, users, tx, streams), in complex128. If the arguments have batch axes,
            these follow the starts, flattened into one.
        receivers: (starts, users, rx, streams), likewise.
        batch_dims: The `batch_dims` to give to `BlockOptimizer`: 1, or 2 with a batch.
    """

    def __init__(
        self,
        channel: Any,
        power: Any,
        noise: Any,
        *,
        serving: Any = None,
        streams: Any = None,
        weights: Any = None,
        n_starts: int = 1,
        method: str = "accelerated",
        init: Any = None,
        seed: int | None = None,
        device: Any = None,
    ) -> None:
        super().__init__()
        scalars.choice("method", method, METHODS)
        n_starts, generator = scalars.integer("n_starts", n_starts, 1), scalars.generator(seed)
        if init is not None:
            init = _arguments.attached("init", init)
            if streams is None and init.ndim >= 3:
                streams = init.shape[-1]
        with torch.no_grad():
            network = _arguments.network(
                channel,
                power,
                noise,
                serving=serving,
                streams=streams,
                weights=weights,
                device=device,
            )
            self._batch = network.batch
            self._whole = self._network = network = self._reduce(network).flatten()
            if init is not None:
                precoders = _starts.given(network, self._batch, init, n_starts)
            elif method == "plain":
                precoders = _starts.matched_filter(network)
            else:
                precoders = _starts.best_closed_form(network)
            if (missing := n_starts - len(precoders)) > 0:
                precoders = torch.cat([precoders, _starts.random(network, generator, missing)])
            receivers = network.mmse_receivers(network.arrivals(precoders))
        self.precoders = Parameter(precoders.contiguous())
        self.receivers = Parameter(receivers.contiguous())
        self.batch_dims = precoders.ndim - 3

    def loss(self) -> Tensor:
        """Σᵤ weightᵤ · log₂ det Eᵤ, for each start and problem."""
        return (self._network.weights * log2det(self._mse_factor())).sum(-1)

    def rates(self) -> Tensor:
        """Each user's rate under the current precoders and the best receivers, in bit/s/Hz."""
        return self._network.receive(self.precoders)[1]

    def blocks(self) -> list[dict[str, Any]]:
        """The parameter groups: the precoders, within the power budgets, and then the receivers."""
        return [
            {"params": [self.precoders], "surrogate": PrecoderBound(self), "prox": Budget(self)},
            {"params": [self.receivers], "surrogate": ReceiverBound(self)},
        ]

    def __repr__(self) -> str:
        *_, users, tx, streams = self.precoders.shape
        batch = f", batch={tuple(self._batch)}" if self._batch else ""
        return (
            f"Model(users={users}, cells={self._whole.cells}, rx={self._whole.rx}, tx={tx}, "
            f"streams={streams}, n_starts={len(self.precoders)}{batch})"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `to`, `cuda`, `float` and the like."""
        for x in (self.precoders, self._whole.power):
            if (dtype := fn(x.new_empty(0)).dtype) != x.dtype:
                raise TypeError(
                    f"a WMMSE model needs double precision, and cannot be cast to {dtype}; "
                    "move it to a device only, and cast its results instead"
                )
        return super()._apply(fn, recurse)

    def _reduce(self, network: Network) -> Network:
        """The network to compute in."""
        return network

    def _at_antennas(self) -> Tensor:
        """The precoders in the user's terms: (starts, ..., users, tx, streams)."""
        x = self.precoders.detach()
        return x.reshape(len(x), *self._batch, *x.shape[-3:])

    def _free_blocks(self) -> list[dict[str, Any]]:
        """For cyclic full steps, which begin with a minimiser in the budget and need no `prox`."""
        return [block | {"prox": None} for block in self.blocks()]

    def _arrivals(self) -> Tensor:
        precoders = self.precoders
        return self._memo.get("arrivals", [precoders], lambda: self._network.arrivals(precoders))

    def _mse_factor(self) -> Tensor:
        return self._memo.get(
            "mse factor",
            [self.precoders, self.receivers],
            lambda: cholesky(self._network.mse(self.receivers, self._arrivals())),
        )

    def _select(self, index: tuple[Tensor, ...] | None) -> None:
        self._network = self._whole.take(index[1]) if index and self._batch else self._whole

    def _report(self, loss: Tensor) -> Tensor:
        return 0 - loss  # unlike -loss, never a negative zero


class LogDetBound(Surrogate):
    """log det E ≤ log det Ê + tr(Ê⁻¹ (E − Ê)), with Ê the current E, because log det is concave.

    E is quadratic in the precoders and in the receivers, so each block's bound is a weighted
    mean square error.
    """

    _problem: Model

    def __init__(self, model: Model) -> None:
        self._problem = model

    def _whitening(self) -> Tensor:
        """L⁻¹, where Ê = L Lᴴ."""
        return inverse_factor(self._problem._mse_factor().detach())

    def _bound(self, receivers: Tensor, arrivals: Tensor) -> Tensor:
        network, whitening = self._problem._network, self._whitening()
        trace = ((whitening @ network.mse(receivers, arrivals)) * whitening.conj()).real
        excess = (trace.sum((-2, -1)) - network.layout.streams) / math.log(2)
        return (network.weights * (excess - log2det(whitening))).sum(-1)


class PrecoderBound(LogDetBound):
    """With Wᵤ = √weightᵤ Lᵤ⁻¹, a cell minimises Σᵤ ‖Wᵤ (Uᵤᴴ Hᵤ V − Iᵤ)‖² within its power.

    V holds the cell's precoders side by side, and Iᵤ picks user u's streams among them, if any.
    """

    def _value(self, block: Block, x: Values) -> Tensor:
        model = self._problem
        return self._bound(model.receivers.detach(), model._network.arrivals(x[0]))

    def _argmin(self, block: Block) -> Values:
        network, receivers = self._problem._network, self._problem.receivers
        layout = network.layout
        roots = (network.weights.sqrt()[..., None] * layout.used)[..., None] * self._whitening()
        rows = network.seen_through(product(roots, receivers.mH))
        fit = Ridge(rows, layout.block_diagonal(roots))
        # Any budget will do for a cell without power, which is then scaled to 0.
        ridge = fit.ridge_for(network.power.masked_fill(network.power == 0, 1))
        return (network.within_budget(layout.by_user(fit.solve(ridge))),)


class ReceiverBound(LogDetBound):
    """The MMSE receiver minimises E as a matrix, and so the bound whatever Ê is."""

    def _value(self, block: Block, x: Values) -> Tensor:
        return self._bound(x[0], self._problem._arrivals().detach())

    def _argmin(self, block: Block) -> Values:
        return (self._problem._network.mmse_receivers(self._problem._arrivals()),)


class Budget:
    """The precoders that keep to each cell's power and each user's streams, as a block's `prox`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        network = self._model._network
        if batch_dims != self._model.batch_dims:
            raise ValueError(
                f"batch_dims must be model.batch_dims, which is {self._model.batch_dims} for "
                f"this model, got {batch_dims}"
            )
        spent = network.spent(x)
        over = (spent > network.power * (1 + BUDGET_SLACK)).any(-1)
        return spent.new_zeros(over.shape).masked_fill(over, torch.inf)

    def prox(self, x: Tensor, step: Tensor | float, batch_dims: int = 0) -> Tensor:
        network = self._model._network
        return network.within_budget(x * network.layout.used[:, None, :])
