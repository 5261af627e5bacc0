"""Every time derivative of a step in one shape: weight × newest increment + history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.history.engine import Engine, Sampler, Workload, sampled
from fracdolfinx.history.loops import add_multiple
from fracdolfinx.history.registry import DEFAULT_ENGINE, ENGINES
from fracdolfinx.schemes.registry import DEFAULT_SCHEME, SCHEMES, require_support
from fracdolfinx.schemes.scheme import Feature, Stencil
from fracdolfinx.temporal.derivatives import Derivative, Order
from fracdolfinx.temporal.grid import Step, TimeGrid
from fracdolfinx.temporal.kernels import Kernel, kernel_of

# The share of its step in which a jump enters the history.
_INSTANT = 1e-12


@dataclass(frozen=True, eq=False)
class MemoryPlan:
    """The terms and how their history is kept. Building it refuses what is not supported.

    Attributes:
        terms: The derivatives, with numbers for their tempering.
        grid: The time grid; with adaptive steps, only its ends matter.
        scheme: A key of `SCHEMES`.
        engine: A key of `ENGINES`; "auto" is resolved when the plan is built.
        tolerance: Of the kernel's approximation.
        orders: The range of orders that an engine should expect.
    """

    terms: Sequence[Derivative]
    grid: TimeGrid
    scheme: str = DEFAULT_SCHEME
    engine: str = "auto"
    tolerance: float = 1e-8
    orders: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        if self.engine == "auto":
            object.__setattr__(self, "engine", DEFAULT_ENGINE)
        scheme, engine = SCHEMES[self.scheme], ENGINES[self.engine]
        for kernel in self.kernels:
            kernel.require_start(self.grid.start)
            if kernel.is_stretched:
                what, otherwise = "the printed Hadamard weights", "l1_weights 'logarithmic'"
                require_support(scheme, Feature.L1_FORMULAS, what, otherwise)
        if engine.needs_l1:
            what, otherwise = f"history '{self.engine}'", f"history '{DEFAULT_ENGINE}'"
            require_support(scheme, Feature.L1_FORMULAS, what, otherwise)
        obstacles = [engine.obstacle(kernel) for kernel in self.kernels]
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
        return sum(ENGINES[self.engine].values_per_unknown(self._workload(k)) for k in self.kernels)

    def make_engine(self, kernel: Kernel, size: int) -> Engine:
        """An empty engine for `size` unknowns."""
        return ENGINES[self.engine](size, self._workload(kernel))

    def _workload(self, kernel: Kernel) -> Workload:
        degree = SCHEMES[self.scheme].degree
        return Workload(kernel, self.grid, degree, self.tolerance, self.orders)


class Memory:
    """The past of some unknowns, and their derivatives at the step being tried.

    `begin` a step, ask for `rate` and `derivative`, then `accept` the increment. To reject a
    step, begin another. A `sampler` moves the answer from the unknowns to its points.
    """

    def __init__(self, plan: MemoryPlan, initial: Array) -> None:
        self.plan, self._scheme = plan, SCHEMES[plan.scheme]
        self._initial, self._start = initial.copy(), plan.grid.start
        self._engines = {kernel: plan.make_engine(kernel, len(initial)) for kernel in plan.kernels}
        self._of_terms = [(k, self._engines[k]) for k in map(kernel_of, plan.terms)]
        self._last_increment = np.zeros_like(initial)
        self._last_step = Step(0, self._start, 0.0, math.inf)

    @property
    def time(self) -> float:
        """The end of the last accepted step."""
        return self._last_step.t

    def begin(self, step: Step, offset: float = 0.0, from_slope: bool = False) -> None:
        """Try a step. The arguments are those of `Stencil`."""
        self._stencil = Stencil(self._start, step, self._last_step, offset, from_slope)

    def rate(self, sampler: Sampler | None = None) -> tuple[float, Values]:
        """(weight, history) of u_t."""
        weight, factor = self._scheme.rate(self._stencil)
        return weight, 0.0 if factor is None else sampled(self._last_increment, sampler) * factor

    def derivative(
        self, term: int, order: Order, sampler: Sampler | None = None
    ) -> tuple[Values, Array]:
        """(weight, history) of D^γ u for one of the plan's terms, without its own weight."""
        (kernel, engine), stencil = self._of_terms[term], self._stencil
        weight, factor, lag = self._scheme.derivative(stencil, kernel, order)
        history = engine.history(order, lag, sampler)
        if factor is not None:
            add_multiple(history, factor, sampled(self._last_increment, sampler))
        if self.plan.terms[term].weighs_initial:
            step = stencil.step
            age = step.before + (1 - stencil.offset) * step.width
            # A jump takes the kernel's mean, since its end value misses most of its integral.
            strength = weight if step.jump else kernel.value(order, age)
            add_multiple(history, strength, sampled(self._initial, sampler))
        return weight, history

    def accept(self, increment: Array) -> None:
        """End the step with u_n − u_{n−1}. The array is kept, so the caller leaves it as it is."""
        stencil, step = self._stencil, self._stencil.step
        for kernel, engine in self._engines.items():
            if step.jump:
                engine.push(_INSTANT * stencil.length(kernel), increment, None)
                engine.push(stencil.length(kernel), np.zeros_like(increment), None)
            elif interval := self._scheme.interval(
                stencil, kernel, increment, self._last_increment
            ):
                engine.push(*interval)
        # A jump has no slope for the next step's quadratic, and nor has a step without end.
        self._last_step = step._replace(width=math.inf) if step.jump else step
        self._last_increment = increment

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        state = {"step": list(self._last_step[:4]), "increment": self._last_increment[None]}
        for i, engine in enumerate(self._engines.values()):
            state |= nested(f"engine{i}", engine.snapshot())
        return state | {"initial": self._initial[None]}

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""
        n, t, before, width = map(float, snapshot["step"])
        self._last_step = Step(int(n), t, before, width)
        self._last_increment = np.array(snapshot["increment"][0])
        self._initial = np.array(snapshot["initial"][0])
        for i, engine in enumerate(self._engines.values()):
            engine.restore(section(f"engine{i}", snapshot))
