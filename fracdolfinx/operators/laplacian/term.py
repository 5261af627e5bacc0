"""The description of the superdiffusion term ν (−Δ)^{α/2} u."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fracdolfinx.core.errors import InputError, require_number


@dataclass(frozen=True)
class FractionalLaplacian:
    """The term ν (−Δ)^{α/2} u, where u = 0 outside the domain.

    It is the integral fractional Laplacian, normalised so that its Fourier symbol is |ξ|^α.

    Attributes:
        order: α, with 0 < α < 2: a number, or an expression in the model's parameters.
        weight: ν ≥ 0: a number, an expression, or a callable `(x, t)`. It may vary in time but
            not in space.
    """

    order: float | str
    weight: float | str | Callable[..., Any] = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.order, Mapping) or callable(self.order):
            raise InputError("fractional_laplacian.order cannot vary; give one number")
        if isinstance(self.weight, Mapping):
            raise InputError("fractional_laplacian.weight may vary in time but not in space")
        if not isinstance(self.order, str):
            require_order(self.order)
        if not isinstance(self.weight, str) and not callable(self.weight):
            require_number("fractional_laplacian.weight", self.weight, low=0.0)


def require_order(value: object) -> float:
    """`value` as an order α of the fractional Laplacian."""
    order = require_number("fractional_laplacian.order", value)
    if not 0.0 < order < 2.0:
        hint = {0.0: " (for 0, use reaction)", 2.0: " (for 2, use diffusivity)"}.get(order, "")
        raise InputError(
            f"fractional_laplacian.order is {order:g}; it must lie strictly between 0 and 2{hint}"
        )
    return order
