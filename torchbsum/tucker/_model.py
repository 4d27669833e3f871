"""Tucker as a module: the factors as parameters, and their blocks for `BlockOptimizer`."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._boundary._precision import without_autocast
from .._tensor._available import explaining_exhaustion
from .._tensor._inputs import plain_inputs
from .._tensor._memory import rebudgeted
from .._tensor._open import following
from ..core._iterate import Iterate
from ..core._model import Module
from ._bounds import blocks_of
from ._problem import Residual
from ._ranks import parse_modes, parse_ranks
from ._setup import open_dense, set_up
from ._starts import parse_init


class Model(Module):
    """A Tucker model of `x` from `n_starts` starts, for use with `BlockOptimizer`.

    The arguments are those of `decompose`. `loss()` is ‖x − x̂‖² over the observed entries, one
    value per start. It holds for orthonormal factors, which the blocks keep them.

    Attributes:
        factors: One parameter (n_starts, I, rank) for each of `modes`. With `batch_dims`, one axis
            of all the tensors follows the starts.
        batch_dims: What to pass to the optimizer: 1, or 2 for a batch of tensors.
    """

    @torch.no_grad()
    @without_autocast
    @explaining_exhaustion()
    def __init__(
        self,
        x: Any,
        ranks: Any,
        modes: Any = None,
        *,
        n_starts: int = 1,
        init: Any = "svd",
        seed: int | None = None,
        mask: Any = None,
        fixed_modes: Any = (),
        batch_dims: int = 0,
        device: torch.device | str | None = None,
        memory_limit: int | str | None = None,
    ) -> None:
        x, options, _ = plain_inputs(x, locals())
        data = open_dense(x, options)
        chosen = parse_ranks(ranks, parse_modes(modes, len(data.shape)), data.shape)
        problem, values, fixed = set_up(
            data, chosen, parse_init(options["init"], chosen, data), options
        )
        super().__init__(problem)
        self._fixed = list(fixed)
        self.factors = torch.nn.ParameterList(
            torch.nn.Parameter(value, requires_grad=mode not in fixed)
            for mode, value in zip(chosen, values, strict=False)
        )
        self._core = torch.nn.ParameterList(values[len(chosen) :])

    @without_autocast
    def core(self) -> Tensor:
        """(n_starts, …). For complete data it follows from the factors, and is no parameter."""
        problem: Residual = self._holder.problem
        core = problem.core(Iterate(self._variables()))
        return core if problem.data.batch else core[:, 0]

    def blocks(self) -> list[dict[str, Any]]:
        """One parameter group per mode that is not fixed, and with entries missing the core's."""
        return self._groups(blocks_of(self._holder.whole, self._fixed))

    def _variables(self) -> list[Tensor]:
        return [*self.factors, *self._core]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        old: Residual = self._holder.whole
        if (data := following(old.data, fn)) is not old.data:
            allowed = rebudgeted(old.budget, data, old.starts)
            self._holder.hold(Residual(data, old.modes, allowed, old.starts))
        return super()._apply(fn, recurse)
