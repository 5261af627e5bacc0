"""Which derivatives a run has, and how their past is kept."""

from collections.abc import Sequence
from dataclasses import dataclass

from fracdolfinx.core.errors import InputError, OrderAboveOne
from fracdolfinx.history.engine import Engine, Workload
from fracdolfinx.history.one_mode import OneMode
from fracdolfinx.history.registry import DEFAULT_ENGINE, ENGINES
from fracdolfinx.schemes.registry import DEFAULT_SCHEME, SCHEMES, advice_above_one, require_support
from fracdolfinx.schemes.scheme import Feature, Scheme
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.temporal.kernels import Exponential, Kernel, kernel_of


@dataclass(frozen=True, eq=False)
class MemoryPlan:
    """The terms and how their history is kept. Building it refuses what is not supported.

    Attributes:
        terms: The derivatives, with numbers for their tempering.
        grid: The time grid; with adaptive steps, only its ends matter.
        scheme: The formula in time.
        engine: A key of `ENGINES`; "auto" is resolved when the plan is built.
        tolerance: Of the kernel's approximation.
        orders: The range of orders that an engine should expect.
        second_order: Orders may exceed 1, so the past of u_t is kept too.
    """

    terms: Sequence[Derivative]
    grid: TimeGrid
    scheme: Scheme = SCHEMES[DEFAULT_SCHEME]
    engine: str = "auto"
    tolerance: float = 1e-8
    orders: tuple[float, float] = (0.0, 1.0)
    second_order: bool = False

    def __post_init__(self) -> None:
        if self.engine == "auto":
            object.__setattr__(self, "engine", DEFAULT_ENGINE)
        scheme, engine = self.scheme, ENGINES[self.engine]
        for kernel in self.kernels:
            kernel.require_start(self.grid.start)
            if isinstance(kernel, Exponential):
                require_support(scheme, Feature.ANY_ORDERS, "exchange")
            if kernel.is_stretched:
                what, otherwise = "the printed Hadamard weights", "l1_weights 'logarithmic'"
                require_support(scheme, Feature.L1_FORMULAS, what, otherwise)
        if engine.needs_l1:
            what, otherwise = f"history '{self.engine}'", f"history '{DEFAULT_ENGINE}'"
            require_support(scheme, Feature.L1_FORMULAS, what, otherwise)
        for term in self.terms if not self.second_order else ():
            if isinstance(term.order, DistributedOrder) and (top := term.order.bounds[1]) > 1:
                raise OrderAboveOne(
                    f"a distributed order reaches {top:g}. {advice_above_one(scheme)}"
                )
        obstacles = [self._kind(kernel).obstacle(kernel) for kernel in self.kernels]
        if engine.needs_equal_steps and not self.grid.is_uniform:
            obstacles.append("a time grid that is not uniform")
        if obstacle := next(filter(None, obstacles), ""):
            raise InputError(
                f"history '{self.engine}' does not support {obstacle}; use history "
                f"'{DEFAULT_ENGINE}'"
            )

    @property
    def kernels(self) -> list[Kernel]:
        """One for each engine."""
        return list(dict.fromkeys(map(kernel_of, self.terms)))

    @property
    def values_per_unknown(self) -> int:
        """About how many numbers the engines hold for each unknown."""
        each = (self._kind(k).values_per_unknown(self._workload(k)) for k in self.kernels)
        return sum(each) * (1 + self.second_order)

    def make_engine(self, kernel: Kernel, size: int) -> Engine:
        """An empty engine for `size` unknowns."""
        return self._kind(kernel)(size, self._workload(kernel))

    def _kind(self, kernel: Kernel) -> type[Engine]:
        """A single exponential needs no approximation, but the reference still serves it."""
        chosen = ENGINES[self.engine]
        return OneMode if isinstance(kernel, Exponential) and not chosen.is_exact else chosen

    def _workload(self, kernel: Kernel) -> Workload:
        return Workload(kernel, self.grid, self.scheme.degree, self.tolerance, self.orders)
