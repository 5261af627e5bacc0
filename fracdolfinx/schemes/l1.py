"""Backward Euler with the L1 formula."""

from fracdolfinx.core.arrays import Array
from fracdolfinx.schemes.scheme import Feature, Interval, OneStage, Stencil, Weights
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.kernels import Kernel


class L1(OneStage):
    """u is linear on each step, so D^γ u(t_n) = Σ_k (u_k − u_{k−1}) × the kernel's mean there."""

    name = "l1"
    features = frozenset(Feature) - {Feature.SECOND_ORDER}

    def order(self, has_storage: bool, exponent: float) -> float:
        """1 beside backward Euler, and 2 − γ alone, where γ is the exponent."""
        return 1.0 if has_storage else 2 - exponent

    def derivative(self, stencil: Stencil, kernel: Kernel, order: Order) -> Weights:
        length = stencil.length(kernel)
        weight = kernel.newest_moments(order, length, 1)[0]
        if kernel.is_stretched:
            weight *= kernel.stretch(stencil.step, length)
        return Weights(weight, None, length)

    def interval(self, stencil: Stencil, kernel: Kernel, increment: Array, last: Array) -> Interval:
        length = stencil.length(kernel)
        if kernel.is_stretched:
            increment = increment * kernel.stretch(stencil.step, length)
        return Interval(length, (increment,))
