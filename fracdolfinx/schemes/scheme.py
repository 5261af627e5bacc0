"""The interface of the schemes. Each gives a derivative at the present step one shape:

weight × this step's increment + factor × the last increment + the history at some lag.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Kernel


class Feature(Enum):
    """What a scheme may be combined with. One that does not list a feature is refused with it."""

    ADAPTIVE_STEPS = auto()
    FORMS = auto()
    # Several terms, and orders that are distributed or vary in space.
    ANY_ORDERS = auto()
    # ELLAM, `fdac` and the printed Hadamard weights are all derived for backward Euler and L1.
    L1_FORMULAS = auto()


class Stencil(NamedTuple):
    """A step and the one before it.

    Attributes:
        start: t_0.
        step: The step being tried.
        last: The last accepted one. Before the first, it is infinitely long.
        offset: The equation holds at t_n − offset × τ.
        from_slope: The caller adds −(1 − 2 offset) u_t(t_0) to this first step's u_t.
    """

    start: float
    step: Step
    last: Step
    offset: float = 0.0
    from_slope: bool = False

    def length(self, kernel: Kernel, share: float = 1.0) -> float:
        """Of the step, or of its first part, on the kernel's clock."""
        return kernel.length(self.start + self.step.before, share * self.step.width)

    def last_length(self, kernel: Kernel) -> float:
        """Of the step before, on the kernel's clock."""
        return kernel.length(self.start + self.last.before, self.last.width)


class Weights(NamedTuple):
    """Of a fractional derivative: on this increment, on the last one or None, and the lag."""

    weight: Values
    factor: Values | None
    lag: float


class Interval(NamedTuple):
    """What enters the history. Its slope is (increment + quadratic ξ)/length, for ξ in [−1, 1]."""

    length: float
    increment: Array
    quadratic: Array | None = None


class Scheme(ABC):
    """A formula in time. It keeps no state.

    Attributes:
        name: Its value of `Method.scheme`.
        degree: Of the polynomials by which it interpolates u.
        features: What it supports.
        needs_initial_rate: Beside u_t, its first step is more accurate with u_t(t_0).
    """

    name: ClassVar[str]
    degree: ClassVar[int] = 1
    features: ClassVar[frozenset[Feature]] = frozenset()
    needs_initial_rate: ClassVar[bool] = False

    @property
    def interpolation_points(self) -> int:
        """How many levels one of its polynomials passes through."""
        return self.degree + 1

    def supports(self, feature: Feature) -> bool:
        """Whether it lists this feature."""
        return feature in self.features

    def order(self, has_storage: bool, exponent: float) -> float:
        """Its order in time on a graded grid, if u starts like t^exponent."""
        return float(self.degree)

    def offset(self, step: Step, order_at: Callable[[float], float], choice: str | float) -> float:
        """The share of the step before its end at which the equation holds.

        A scheme without `Feature.ANY_ORDERS` is given α(t) and `Method.superconvergence`.
        """
        return 0.0

    def rate(self, stencil: Stencil) -> tuple[float, float | None]:
        """The weight and the factor of u_t. By default it is the slope of a straight line."""
        return 1 / stencil.step.width, None

    @abstractmethod
    def derivative(self, stencil: Stencil, kernel: Kernel, order: Order) -> Weights:
        """The weights of a fractional derivative. Arrays among them are new."""

    def interval(
        self, stencil: Stencil, kernel: Kernel, increment: Array, last: Array
    ) -> Interval | None:
        """What the accepted step adds to the history. By default, its own straight line."""
        return Interval(stencil.length(kernel), increment)
