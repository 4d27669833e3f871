"""A convex second-order model, for block successive convex approximation."""

from functools import partial

import torch
from torch import Tensor

from .._boundary import _arguments
from ..core._batch import Values
from ..core._closure._block import Block
from ..core._inner._flat import Flat, apply, dot, norm
from ..core._inner._krylov import explore
from ..core._inner._solve import solve
from ..core._surrogate import Surrogate

# An eigenvalue below this many roundings of the largest is noise.
ROUNDINGS = 4
# Where the loss is nearly linear, a step goes at most this many times the problem's own length.
REACH = 1e3


class Newton(Surrogate):
    """The second-order model of the loss, made strictly convex:

        h(x, y) = f(y) + ⟨∇f(y), x − y⟩ + ½ ⟨x − y, B (x − y)⟩,

    where B is the block's Hessian with its eigenvalues replaced by their moduli, and those near
    zero raised. This is no bound. But it is convex with the gradient of f at y, so its minimiser
    lies in a direction of descent, and Armijo's rule finds how far to go (BSCA). That search is
    made for this block even without `line_search=True`. Under a `prox` it is proximal Newton.

    Args:
        max_rank: The most Hessian-vector products per update. A block with more real entries per
            member than this has its Hessian taken on the Krylov space of the gradient, as in
            Newton-CG, and the mean of those eigenvalues elsewhere.
    """

    _is_bound = False

    def __init__(self, *, max_rank: int = 100) -> None:
        self._max_rank = _arguments.integer("max_rank", max_rank, 1)

    def _prepare(self, block: Block) -> None:
        flat = Flat(block)
        self._loss, graph = block.loss_and_gradient_graph()
        self._y, self._gradient = flat.vector(block.y), flat.vector(graph)
        times = partial(_hessian_times, block, flat, graph)
        basis, products = explore(times, self._gradient, self._max_rank)  # (*batch, k, n)
        self._sound = (self._loss + norm(self._gradient) + norm(products.flatten(-2))).isfinite()
        hessian = (basis @ products.mT).where(self._sound[..., None, None], 0)
        eigenvalues, rotation = torch.linalg.eigh(hessian)
        # Rounding must not move the entries that the loss does not depend on.
        used = products.any(-2) | (self._gradient != 0)
        self._axes = (rotation.mT @ basis) * used[..., None, :]
        self._curvatures = self._convexify(eigenvalues.abs(), torch.finfo(flat.dtype).eps)
        self._elsewhere = self._curvatures.mean(-1, keepdim=True)

    def _convexify(self, moduli: Tensor, eps: float) -> Tensor:
        largest, force = moduli.amax(-1, keepdim=True), norm(self._gradient)
        moduli = moduli.where(moduli > ROUNDINGS * eps * largest, eps**0.5 * largest)
        length = torch.fmax(norm(self._y), self._loss.abs() / force)
        # Only the force along an axis can carry a step too far that way, unless all is linear.
        forces = apply(self._axes, self._gradient).abs().where(largest > 0, force[..., None])
        moduli = torch.fmax(moduli, forces / (REACH * length.where(length > 0, 1)[..., None]))
        return moduli.where(moduli > 0, 1)

    def _value(self, block: Block, x: Values) -> Tensor:
        return self._loss + self._change(block, x)[0]

    def _value_and_gradient(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        change, gradient = self._change(block, x)
        return self._loss + change, gradient

    def _change(self, block: Block, x: Values) -> tuple[Tensor, Values]:
        """h(x, y) − f(y), and its gradient."""
        flat = Flat(block)
        move = flat.vector(x) - self._y
        along = (self._curvatures - self._elsewhere) * apply(self._axes, move)
        bend = self._elsewhere * move + apply(self._axes.mT, along)
        change = dot(self._gradient + bend / 2, move).where(self._sound, torch.nan)
        return change, flat.values(self._gradient + bend)

    def _argmin(self, block: Block) -> Values:
        if block.has_prox:
            return solve(block, partial(self._change, block))
        move = apply(self._axes.mT, apply(self._axes, self._gradient) / self._curvatures)
        return Flat(block).values((self._y - move).where(self._sound[..., None], torch.nan))


def _hessian_times(block: Block, flat: Flat, graph: Values, v: Tensor) -> Tensor:
    """Members are independent, so one backward pass gives every member's product."""
    curved = [(g, part) for g, part in zip(graph, flat.values(v), strict=True) if g.requires_grad]
    if not curved:
        return torch.zeros_like(v)
    params = [block.point.params[i] for i in block.indices]
    free = [p for p in params if p.requires_grad]
    outputs, weights = zip(*curved, strict=True)
    found = iter(
        torch.autograd.grad(outputs, free, weights, retain_graph=True, materialize_grads=True)
    )
    return flat.vector([next(found).to_dense() if p.requires_grad else p for p in params])
