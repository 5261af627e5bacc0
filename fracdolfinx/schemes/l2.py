"""Variable-step BDF2 with the L1-2 formula."""

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.schemes.scheme import Feature, Interval, OneStage, Stencil, Weights
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.kernels import Kernel

# Ratios of a step to the last: just below 1 + √2, and one that magnifies the last's rounding.
_STABLE_RATIO, _SUDDEN_RATIO = 2.4, 20


class L2(OneStage):
    """On each step, u is the quadratic through the step's ends and the level before them."""

    name, degree = "l2", 2
    features = frozenset(Feature) - {Feature.L1_FORMULAS, Feature.SECOND_ORDER}

    def rate(self, stencil: Stencil) -> tuple[float, float | None]:
        return quadratic_rate(stencil) if is_quadratic(stencil) else super().rate(stencil)

    def derivative(self, stencil: Stencil, kernel: Kernel, order: Order) -> Weights:
        length = stencil.length(kernel)
        if not is_quadratic(stencil):
            return Weights(kernel.newest_moments(order, length, 1)[0], None, length)
        weight, quadratic = kernel.newest_moments(order, length, 2)
        ratio = length / stencil.last_length(kernel)
        quadratic *= ratio / (1 + ratio)
        weight += quadratic
        quadratic *= -ratio
        return Weights(weight, quadratic, length)

    def interval(self, stencil: Stencil, kernel: Kernel, increment: Array, last: Array) -> Interval:
        length = stencil.length(kernel)
        if not is_quadratic(stencil):
            return Interval(length, (increment,))
        earlier = stencil.last_length(kernel)
        quadratic = quadratic_coefficient(length, length, earlier, increment, last)
        return Interval(length, (increment, quadratic))


def is_quadratic(stencil: Stencil) -> bool:
    """Whether the slope of a quadratic through the two earlier levels is safe for this step.

    Variable-step BDF2 is unstable while steps keep growing by more than 1 + √2, as at the start
    of a strongly graded grid, and a sudden long step magnifies the short one's rounding. Those
    few steps take a straight line, which leaves the order of the schemes as it is.
    """
    step = stencil.step
    ratio = step.width / stencil.last.width
    sudden = ratio > _SUDDEN_RATIO or (ratio > _STABLE_RATIO and step.width > step.before)
    return step.n > 1 and not sudden


def quadratic_rate(stencil: Stencil) -> tuple[float, float]:
    """u_t = ((1 + c) Δu_n − c ω Δu_{n−1})/τ, with ω = τ_n/τ_{n−1}, c = (1 − 2 offset) ω/(1 + ω)."""
    width = stencil.step.width
    ratio = width / stencil.last.width
    share = (1 - 2 * stencil.offset) * ratio / (1 + ratio)
    return (1 + share) / width, -share * ratio / width


@compiled
def quadratic_coefficient(
    on: float, length: float, earlier: float, new: Array, old: Array
) -> Array:
    """ℓ² u″/2 on the interval of length ℓ = `on`, from two steps' lengths and increments."""
    return on * on / (length * (length + earlier)) * (new - length / earlier * old)
