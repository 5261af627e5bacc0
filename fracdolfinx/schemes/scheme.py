"""The interface of the schemes.

At each of a step's stages, a derivative is weights × the stages' increments + a history.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.history.engine import Slopes
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Kernel


class Feature(Enum):
    """What a scheme may be combined with. One that does not list a feature is refused with it."""

    ADAPTIVE_STEPS = auto()
    FORMS = auto()
    # Several terms, exchange, and orders that are distributed or vary in space.
    ANY_ORDERS = auto()
    # ELLAM, `fdac` and the printed Hadamard weights are all derived for backward Euler and L1.
    L1_FORMULAS = auto()
    # Orders above 1, and inertia.
    SECOND_ORDER = auto()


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
    """What enters the history. These are the arguments of `Engine.push`."""

    length: float
    slopes: Slopes


class Scheme:
    """A formula in time: a `OneStage` or a `Collocation`. It keeps no state.

    Attributes:
        name: Its value of `Method.scheme`.
        degree: Of the polynomials by which it interpolates u.
        features: What it supports.
        nodes: The shares of a step at which its stages take the data. The last is 1.
        shares: For each stage, the share of the step that it stands for.
        most_growth: Of an adaptive step over the last.
        growth_limit: It cannot follow growth at this share of the step's mass coefficient.
    """

    name: ClassVar[str]
    degree = 1
    features: ClassVar[frozenset[Feature]] = frozenset()
    nodes: tuple[float, ...] = (1.0,)
    shares: tuple[float, ...] = (1.0,)
    # Variable-step BDF2 is stable below 1 + √2.
    most_growth = 2.0
    growth_limit = 1.0

    @property
    def stages(self) -> int:
        """How many values of u a step solves for at once."""
        return len(self.nodes)

    @property
    def rate_weight(self) -> float:
        """τ times the factor on the increment in u_t, or its mean over the stages; at most."""
        return 1.5

    def with_stages(self, count: int) -> "Scheme | None":
        """The member of its family with so many stages, if it has a family."""
        return None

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


class OneStage(Scheme, ABC):
    """A derivative is weight × the increment + factor × the last one + the history at some lag.

    Attributes:
        needs_initial_rate: Beside u_t, its first step is more accurate with u_t(t_0).
    """

    needs_initial_rate: ClassVar[bool] = False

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
        return Interval(stencil.length(kernel), (increment,))
