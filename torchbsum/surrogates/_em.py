"""Expectation maximisation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._boundary import _arguments
from ..core._batch import Values
from ..core._closure._block import Block
from ..core._surrogate import Surrogate


class EM(Surrogate):
    """For a loss f(x) = −log p(data | x) with hidden variables z, whose posterior at y is q:

        u(x, y) = −E_q log p(data, z | x) + E_q log q(z).

    It is a bound by Jensen's inequality: u − f is the Kullback-Leibler divergence from q to the
    posterior at x, which is never negative and vanishes at y. On several groups this is block
    EM, with a fresh E-step before each block's M-step.

    Args:
        e_step: `e_step(y)` returns the posterior, in any form that the next two understand. It
            runs without autograd.
        m_step: `m_step(posterior)` returns the block's value that minimises `expected_loss` plus
            the block's penalty. By default it is found numerically.
        expected_loss: `expected_loss(x, posterior)` returns −E_q log p(data, z | x) for each batch
            member, on the scale of the closure's loss. It may be left out if there is an `m_step`.
    """

    _omits_constant = True

    def __init__(
        self,
        e_step: Callable[[Any], Any],
        m_step: Callable[[Any], Any] | None = None,
        *,
        expected_loss: Callable[[Any, Any], Tensor] | None = None,
    ) -> None:
        if not callable(e_step):
            raise TypeError(f"e_step must be a function, got {e_step!r}")
        _arguments.function("m_step", m_step)
        _arguments.function("expected_loss", expected_loss)
        if m_step is None and expected_loss is None:
            raise ValueError("EM needs m_step, expected_loss or both")
        self._e_step, self._m_step, self._expected_loss = e_step, m_step, expected_loss

    def _gives(self, name: str) -> bool:
        return (self._expected_loss if name == "value" else self._m_step) is not None

    def _prepare(self, block: Block) -> None:
        self._posterior = self._e_step(block.lend())

    def _value(self, block: Block, x: Values) -> Tensor:
        assert self._expected_loss is not None
        value = self._expected_loss(block.pack(x), self._posterior)
        return block.per_member(value, "expected_loss")

    def _argmin(self, block: Block) -> Values:
        if self._m_step is None:
            return super()._argmin(block)
        with torch.enable_grad():
            return block.unpack(self._m_step(self._posterior), "m_step")
