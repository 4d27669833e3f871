"""The CP model: factors as parameters, the loss, and the blocks that minimise it."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._boundary import _arguments
from .._boundary._precision import without_autocast
from .._tensor._factors import Factors
from .._tensor._interface import Equations
from .._tensor._memory import budget, parse_limit, survey
from .._tensor._open import open_data
from .._tensor._range import check_cast
from ..core._batch import shaped
from ..core._problem import Problem
from ._bound import FactorBound
from ._damping import Damping, curvature
from ._methods import method_named
from ._modes import parse_modes
from ._starts import draw_starts, parse_init

FAR_OFF = 4.0


class Model(Problem):
    """A rank-`rank` CP model of `x` from `n_starts` starts, for use with `BlockOptimizer`.

    The arguments are those of `decompose`. Of `method`, the model takes the proximal weight; the
    rule and the extrapolation are the optimizer's. The model refers to `x` without copying it,
    until `to` takes both to another device or precision.

    Attributes:
        factors: One parameter (n_starts, I, rank) per mode. With `batch_dims`, one axis of all
            the tensors follows the starts.
        batch_dims: What to pass to the optimizer: 1, or 2 for a batch of tensors.
    """

    @without_autocast
    def __init__(
        self,
        x: Any,
        rank: int,
        *,
        n_starts: int = 1,
        method: str = "accelerated",
        init: Any = "random",
        seed: int | None = None,
        mask: Any = None,
        constraints: Any = None,
        fixed_modes: Any = (),
        batch_dims: int = 0,
        device: torch.device | str | None = None,
        memory_limit: int | str | None = None,
        lambda0: float | None = None,
        lambda1: float | None = None,
    ) -> None:
        super().__init__()
        rank = _arguments.integer("rank", rank, 1)
        self._method = method_named(method, lambda0, lambda1)
        rng, limit = _arguments.generator(seed), parse_limit(memory_limit)
        data, self._batch = open_data(x, mask, batch_dims, device)
        self._dtype = data.dtype
        """The precision of the input. Data in extreme units are computed in a higher one."""
        self._modes = modes = parse_modes(constraints, fixed_modes, data, rank)
        starts = parse_init(init, n_starts, data, self._batch, rank, modes)

        work = self._method.workload(rank, starts.starts, data.tensors, modes.free)
        self._whole = data = survey(data, work, limit, starts.scratch_bytes(data, rank))
        self._budget = budget(data, work, limit, starts.scratch_bytes(data, rank))

        with torch.no_grad():
            factors = draw_starts(starts, data, rank, modes, rng)
        self._chosen = starts.chosen
        self.batch_dims = 2 if self._batch else 1
        self.factors = torch.nn.ParameterList(
            torch.nn.Parameter(factor if self._batch else factor[:, 0], mode in modes.free)
            for mode, factor in enumerate(factors)
        )
        self._select(None)

    def blocks(self) -> list[dict[str, Any]]:
        """One parameter group per mode that is not fixed."""
        self._adopt()
        return [
            {"params": [self.factors[mode]], "surrogate": FactorBound(self, mode)}
            | ({"prox": self._modes.proxes[mode]} if mode in self._modes.proxes else {})
            for mode in self._modes.free
        ]

    @without_autocast
    def loss(self) -> Tensor:
        """‖x − x̂‖² over the observed entries, one value per start. Differentiable.

        Inside the optimizer's step it comes from the normal equations at no cost, and is accurate
        to about eps · ‖x‖². Elsewhere it is the residual itself.
        """
        if not self._memo.in_use:
            self._adopt()
        params = self._factors.params
        if self._memo.in_use:
            loss = self._expanded_loss()
            if self._sharp is not None:
                starts, mask = self._sharp
                exact = self._residual([p.index_select(0, starts) for p in params])
                loss = torch.where(mask, loss.index_copy(0, starts, exact), loss)
            return loss
        with torch.no_grad():
            loss = self._residual(params)
        if torch.is_grad_enabled():
            expanded = self._expanded_loss(clamp=False)
            loss = loss + (expanded - expanded.detach())
        return loss

    def extra_repr(self) -> str:
        return f"shape={self._whole.shape}, rank={self._factors.rank}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `to`, `cuda`, `double` and the like: the data follow the factors."""
        data = self._whole
        like = fn(torch.empty(0, dtype=data.dtype, device=data.device))
        if like.dtype != data.dtype:
            check_cast(data.squared_norm, data.dtype, like.dtype)
            self._dtype = like.dtype
        if (like.device, like.dtype) != (data.device, data.dtype):
            self._whole = data.to(like.device, like.dtype)
        super()._apply(fn, recurse)
        self._select(None)
        return self

    def _adopt(self) -> None:
        """Follow parameters that were replaced, as by `load_state_dict(..., assign=True)`."""
        if any(new is not old for new, old in zip(self.factors, self._factors.params, strict=True)):
            self._select(None)

    @torch.no_grad()
    @without_autocast
    def _rescale(self) -> None:
        """Multiply the user's starts by the positive number that fits best, whatever their units.

        That number is small for a poor start, which a penalty would then erase. So under one, or
        a bound, a start that is far off takes the data's norm instead, and a warm start stays put.
        """
        if not (modes := self._modes.carriers):
            return
        for mode in self._modes.bounded:
            factor = self.factors[mode]
            factor.copy_(self._modes.proxes[mode].prox(factor, 0.0, self.batch_dims))
        gram, rhs, constant = equations = self._equations(modes[0])
        x, members = equations.lay_out(self.factors[modes[0]]), self.factors[0].shape[:-2]
        imputed = constant.view(-1, self._data.tensors) - self._data.squared_norm
        overlap, size = (
            (x.conj() * y).real.reshape(len(self.factors[0]), self._data.tensors, -1).sum(2)
            - imputed
            for y in (rhs, gram @ x)
        )
        ratio = overlap.abs() / size
        if len(self._modes.scalable) < len(self._modes.free):
            near = (ratio < FAR_OFF) & (ratio > 1 / FAR_OFF)
            ratio = torch.where(near, 1, (self._data.squared_norm / size).sqrt())
        ratio = ratio.view(*members, 1, 1)
        ratio = torch.where(ratio.isfinite() & (ratio > 0), ratio, 1) ** (1 / len(modes))
        for mode in modes:
            self.factors[mode][: self._chosen].mul_(ratio[: self._chosen])

    def _residual(self, params: Any) -> Tensor:
        residual = self._data.sharp_residual(
            params if self._batch else [p[:, None] for p in params]
        )
        return residual.to(self._real).view(params[0].shape[:-2])

    def _expanded_loss(self, clamp: bool = True) -> Tensor:
        """From the equations of a mode that has them at hand."""
        free = self._modes.free
        mode = next((k for k in free if ("equations", k) in self._memo), free[0])
        loss = self._quadratic(mode, self._factors.params[mode])
        return loss.clamp(min=0) if clamp else loss

    def _quadratic(self, mode: int, factor: Tensor) -> Tensor:
        """‖x‖² − 2 Re⟨x, x̂⟩ + ‖x̂‖², with this value in place of the mode's factor."""
        gram, rhs, constant = equations = self._equations(mode)
        x, members = equations.lay_out(factor), factor.shape[:-2]
        terms = (x.conj() * torch.baddbmm(rhs, gram, x, beta=-2)).real
        loss = _totals(terms, members.numel(), torch.float64) + constant
        if self._memo.in_use:
            self._factors.expanded = (gram, x)
        return shaped(loss.to(self._real), *members)

    def _equations(self, mode: int) -> Equations:
        factors, data = self._factors, self._data
        used = range(len(data.shape)) if data.depends_on_own_factor() else factors.others(mode)
        return factors.remember(("equations", mode), used, lambda: data.equations(factors, mode))

    def _begin(self, step: int, loss: Tensor | None) -> None:
        self._factors.sweep, self._factors.adrift = step, None
        if self._method.lambda1:
            self._damping.follow(error := self._report(self.loss() if loss is None else loss))
            if step == 0 and self._method.relative and not self._modes.proxes:
                self._factors.adrift = error > 1

    def _select(self, index: tuple[Tensor, ...] | None) -> None:
        params = list(self.factors)
        data = self._whole
        if index is not None and self._batch and len(index[1]) < data.tensors:
            data = data.select(index[1])
        data.prepare(self._budget.workload(len(params[0]), data.tensors))
        self._data, self._real = data, data.dtype.to_real()
        self._factors = Factors(params, self._memo, data.tensors)
        squared_norm = data.squared_norm.to(self._real)
        self._unit = torch.where(squared_norm > 0, squared_norm, 1)
        self._sharp: tuple[Tensor, Tensor] | None = None
        self._damping = Damping(self._method, self._factors.rank, self._real, data.device)

    def _report(self, loss: Tensor) -> Tensor:
        """The relative error; the absolute one where the tensor is all zeros."""
        return (loss / self._unit).sqrt()

    def _rounding(self) -> Tensor:
        """The expansion's terms are as large as ‖x‖² and the components' squared norms."""
        gram, x = self._factors.expanded
        members = self._factors.params[0].shape[:-2]
        sizes = _totals((x.conj() * x).real * curvature(gram), members.numel(), self._real)
        return (shaped(sizes, *members) + self._unit) * (torch.finfo(self._real).eps / 2)

    def _sharpen(self, members: np.ndarray | None) -> None:
        self._sharp = None
        if members is not None:
            starts = np.flatnonzero(members.reshape(len(members), -1).any(1))
            device = self._data.device
            self._sharp = torch.from_numpy(starts).to(device), torch.from_numpy(members).to(device)


def _totals(terms: Tensor, members: int, dtype: torch.dtype) -> Tensor:
    """Each member's sum of terms that are laid out like a right-hand side."""
    count, rank, rows = terms.shape
    return shaped(terms, members, count // members * rank, rows).sum((1, 2), dtype=dtype)
