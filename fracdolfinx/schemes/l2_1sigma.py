"""L2-1σ with relaxed superconvergence points (Huang, Zhang and Zheng 2024)."""

from collections.abc import Callable

from fracdolfinx.core.arrays import Array
from fracdolfinx.schemes.l2 import is_quadratic, quadratic_coefficient, quadratic_rate
from fracdolfinx.schemes.scheme import Interval, OneStage, Stencil, Weights
from fracdolfinx.temporal.derivatives import Mixture, Order
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Kernel


class L21Sigma(OneStage):
    """The equation holds at t_n − α_n τ/2, up to which u is linear.

    On each earlier step u is the quadratic through its ends and the next level, which is safe for
    any ratio of steps. So a step enters the history only after the next.
    """

    name, degree, needs_initial_rate = "l2-1sigma", 2, True

    def offset(self, step: Step, order_at: Callable[[float], float], choice: str | float) -> float:
        """α_n/2.

        Args:
            step: The step.
            order_at: α(t).
            choice: "min" for the least α on the step, "root" for the root of
                α_n = α(t_n − α_n τ/2), or a number a in [0, 1] for α(t_n − aτ).
        """

        def order_back(fraction: float) -> float:
            return order_at(step.t - fraction * step.width)

        if not isinstance(choice, str):
            return order_back(choice) / 2
        if choice == "root":
            from scipy.optimize import brentq

            return brentq(lambda order: order - order_back(order / 2), 0, 1, xtol=1e-14) / 2
        last, middle, first = order_back(0), order_back(0.5), order_back(1)
        least = min(first, middle, last)
        curvature = first - 2 * middle + last
        if abs(first - last) < 2 * curvature:
            least = min(least, order_back(0.5 + (last - first) / (4 * curvature)))
        return least / 2

    def rate(self, stencil: Stencil) -> tuple[float, float | None]:
        if is_quadratic(stencil):
            return quadratic_rate(stencil)
        return (2 - 2 * stencil.offset if stencil.from_slope else 1) / stencil.step.width, None

    def derivative(self, stencil: Stencil, kernel: Kernel, order: Order) -> Weights:
        length, lag = stencil.length(kernel), stencil.length(kernel, 1 - stencil.offset)
        weight = kernel.newest_moments(order, lag, 1)[0] * lag / length
        if stencil.step.n == 1:
            return Weights(weight, None, lag)
        assert not isinstance(order, Mixture), "L2-1σ has one order"
        earlier = stencil.last_length(kernel)
        mean, quadratic = kernel.moments(order, lag, earlier, 2)
        quadratic = quadratic * (earlier / (earlier + length))
        return Weights(weight + quadratic * earlier / length, mean - quadratic, lag + earlier)

    def interval(
        self, stencil: Stencil, kernel: Kernel, increment: Array, last: Array
    ) -> Interval | None:
        if stencil.step.n == 1:
            return None
        length, earlier = stencil.length(kernel), stencil.last_length(kernel)
        quadratic = quadratic_coefficient(earlier, length, earlier, increment, last)
        return Interval(earlier, (last, quadratic))
