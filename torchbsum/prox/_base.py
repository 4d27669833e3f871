"""The interface of a penalty or a constraint set."""

from abc import ABC, abstractmethod

from torch import Tensor


class Prox(ABC):
    """A function g with a cheap proximal operator. Subclass it to bring your own.

    The first `batch_dims` axes of `x` index independent members, and g applies to each alone.
    Neither method may modify `x`.
    """

    # The same scalar function applies to every entry, so the operator may be given any slice.
    _elementwise: bool = False
    # Multiplying a column by a positive number does not change g.
    _scale_free: bool = False

    @abstractmethod
    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        """Return g(x): real, of shape `x.shape[:batch_dims]`. A set gives 0 inside, inf outside."""

    @abstractmethod
    def prox(self, x: Tensor, step: float | Tensor, batch_dims: int = 0) -> Tensor:
        """Return the argmin over z of step·g(z) + ½‖z − x‖².

        `step` is a number, or a tensor that broadcasts to `x.shape[:batch_dims]`. A step of 0
        gives the nearest point at which g is finite.
        """

    def __repr__(self) -> str:
        fields = (
            f"{name}=<tensor of shape {tuple(v.shape)}>"
            if isinstance(v, Tensor)
            else f"{name}={v!r}"
            for name, v in vars(self).items()
            if not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(fields)})"
