"""Every time derivative of a step in one shape: weight × newest increment + history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.history.direct import DirectSum
from fracdolfinx.history.engine import Engine, Sampler, sampled
from fracdolfinx.history.fdac import DivideAndConquer, expansion_terms, window_length
from fracdolfinx.history.loops import add_multiple, newest_mean_weight, scaled_difference
from fracdolfinx.history.soe import ExponentialModes
from fracdolfinx.schemes.grading import is_sudden
from fracdolfinx.temporal.derivatives import Derivative, Hadamard, Mixture, Order, RiemannLiouville
from fracdolfinx.temporal.exponentials import exponential_sum
from fracdolfinx.temporal.grid import Step, TimeGrid
from fracdolfinx.temporal.weights import bend_weight, kernel, mean_weight, newest_weights

ENGINES = ("auto", "soe", "fdac", "direct")
# The share of its step in which a jump enters the history.
_INSTANT = 1e-12


class _Clock(NamedTuple):
    """What terms must have in common to share an engine."""

    logarithmic: bool
    printed: bool
    tempering: float

    @classmethod
    def of(cls, term: Derivative) -> "_Clock":
        weights = term.l1_weights if isinstance(term, Hadamard) else None
        return cls(weights is not None, weights == "printed", float(term.tempering))

    def length(self, begin: float, width: float) -> float:
        """The length on this clock of the interval [begin, begin + width]."""
        return math.log1p(width / begin) if self.logarithmic else width


@dataclass(frozen=True, eq=False)
class MemoryPlan:
    """The terms and how their history is kept. Building it refuses what is not supported.

    Attributes:
        terms: The derivatives, with numbers for their tempering.
        grid: The time grid; with adaptive steps, only its ends matter.
        scheme: One of `SCHEMES`.
        engine: "soe", "fdac" or "direct"; "auto" is resolved when the plan is built.
        tolerance: Of the kernel's approximation.
        orders: The range of orders that `fdac` should expect.
    """

    terms: Sequence[Derivative]
    grid: TimeGrid
    scheme: str = "l1"
    engine: str = "auto"
    tolerance: float = 1e-8
    orders: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        if self.engine == "auto":
            # Valid everywhere, and measured to be the fastest beyond a handful of steps.
            object.__setattr__(self, "engine", "soe")
        logarithmic = any(clock.logarithmic for clock in self.clocks)
        if logarithmic and self.grid.start <= 0:
            raise InputError(
                f"a Hadamard derivative needs time.start > 0, not {self.grid.start:g}: "
                "its kernel is a power of log(t/s)"
            )
        if self.scheme != "l1" and any(clock.printed for clock in self.clocks):
            raise InputError(
                "the printed Hadamard weights belong to scheme 'l1'; use that scheme, "
                "or l1_weights 'logarithmic'"
            )
        obstacles = {
            f"scheme '{self.scheme}'": self.scheme != "l1",
            "a time grid that is not uniform": not self.grid.is_uniform,
            "a Hadamard derivative": logarithmic,
            "tempering": any(clock.tempering for clock in self.clocks),
        }
        for obstacle, present in obstacles.items():
            if present and self.engine == "fdac":
                raise InputError(
                    f"history 'fdac' does not support {obstacle}: it is for 'l1' with Caputo or "
                    "Riemann-Liouville on a uniform grid. Use history 'soe' or 'direct'"
                )

    @property
    def clocks(self) -> list[_Clock]:
        """One for each engine."""
        return list(dict.fromkeys(map(_Clock.of, self.terms)))

    @property
    def values_per_unknown(self) -> int:
        """About how many numbers the engines hold for each unknown."""
        steps = self.grid.steps
        if self.engine == "direct":
            each = steps if self.scheme == "l1" else 2 * steps
        elif self.engine == "fdac":
            terms = expansion_terms(self.orders, steps, self.tolerance)
            each = steps + terms * window_length(steps)
        else:
            shortest = self.grid.widths.min() / self.grid.elapsed[-1]
            each = exponential_sum(self.tolerance).count(shortest)
        return each * len(self.clocks)

    def make_engine(self, clock: _Clock, size: int) -> Engine:
        """An empty engine for `size` unknowns."""
        if self.engine == "direct":
            return DirectSum(size, self.grid.steps, clock.tempering)
        if self.engine == "fdac":
            return DivideAndConquer(size, self.grid.steps, self.orders, self.tolerance)
        span = clock.length(self.grid.start, self.grid.elapsed[-1])
        return ExponentialModes(size, span, self.tolerance, clock.tempering)


class Memory:
    """The past of some unknowns, and their derivatives at the step being tried.

    `begin` a step, ask for `rate` and `derivative`, then `accept` the increment. To reject a
    step, begin another. A `sampler` moves the answer from the unknowns to its points.
    """

    def __init__(self, plan: MemoryPlan, initial: Array) -> None:
        self.plan = plan
        self._initial = initial.copy()
        self._clocks = [_Clock.of(term) for term in plan.terms]
        self._engines = {clock: plan.make_engine(clock, len(initial)) for clock in plan.clocks}
        self._start = plan.grid.start
        self._lagging = plan.scheme == "l2-1sigma"
        self._last_increment = np.zeros_like(initial)
        self._last_step = Step(0, self._start, 0.0, math.inf)

    @property
    def time(self) -> float:
        """The end of the last accepted step."""
        return self._last_step.t

    def begin(self, step: Step, offset: float = 0.0, from_slope: bool = False) -> None:
        """Try a step whose equation holds at t_n − offset × τ.

        With `from_slope`, a first step's u_t is (2 − α) increment/τ − (1 − α) u_t(t₀), where
        α = 2 offset, and the caller supplies the second part.
        """
        self._step, self._offset, self._from_slope = step, offset, from_slope
        second_order = self.plan.scheme != "l1" and step.n > 1
        self._bent_rate = second_order and not is_sudden(step, self._last_step.width)
        # L2-1σ bends only intervals that are over, which is safe for any ratio of steps.
        self._quadratic = second_order if self._lagging else self._bent_rate

    def rate(self, sampler: Sampler | None = None) -> tuple[float, Values]:
        """(weight, history) of u_t: backward Euler, or the slope of the last quadratic."""
        width = self._step.width
        if not self._bent_rate:
            return (2 - 2 * self._offset if self._from_slope else 1) / width, 0.0
        ratio = width / self._last_step.width
        bend = (1 - 2 * self._offset) * ratio / (1 + ratio)
        return (1 + bend) / width, sampled(self._last_increment, sampler) * (-bend * ratio / width)

    def derivative(
        self, term: int, order: Order, sampler: Sampler | None = None
    ) -> tuple[Values, Array]:
        """(weight, history) of D^γ u for one of the plan's terms, without its own weight."""
        clock, step = self._clocks[term], self._step
        engine = self._engines[clock]
        width = self._length(clock, step)
        if self._lagging:
            weight, history = self._offset_derivative(clock, order, width, sampler)
        else:
            weight, bend = _newest(order, width, clock.tempering, self._quadratic)
            history = engine.history(order, width, sampler)
            if self._quadratic:
                ratio = width / self._length(clock, self._last_step)
                bend *= ratio / (1 + ratio)
                weight += bend
                bend *= -ratio
                add_multiple(history, bend, sampled(self._last_increment, sampler))
            elif clock.printed:
                weight *= step.t * width / step.width
        if isinstance(self.plan.terms[term], RiemannLiouville):
            age = step.before + (1 - self._offset) * step.width
            if step.jump:
                # The kernel's mean over the step, since its end value misses most of its integral.
                strength = weight
            elif isinstance(order, Mixture):
                strength = kernel(order.orders, age, clock.tempering) @ order.shares
            else:
                strength = kernel(order, age, clock.tempering)
            add_multiple(history, strength, sampled(self._initial, sampler))
        return weight, history

    def _offset_derivative(
        self, clock: _Clock, order: Order, width: float, sampler: Sampler | None
    ) -> tuple[Values, Array]:
        """L2-1σ: the interval before this one bends through t_n, so it is not history yet."""
        step, engine = self._step, self._engines[clock]
        lag = clock.length(self._start + step.before, (1 - self._offset) * step.width)
        weight = _newest(order, lag, clock.tempering, False)[0] * lag / width
        if step.n == 1:
            return weight, engine.history(order, lag, sampler)
        earlier = self._length(clock, self._last_step)
        assert not isinstance(order, Mixture), "L2-1σ has one order"
        mean = mean_weight(order, lag, earlier, clock.tempering)
        bend = bend_weight(order, lag, earlier, clock.tempering, mean) * (
            earlier / (earlier + width)
        )
        history = engine.history(order, lag + earlier, sampler)
        add_multiple(history, mean - bend, sampled(self._last_increment, sampler))
        return weight + bend * earlier / width, history

    def accept(self, increment: Array) -> None:
        """End the step with u_n − u_{n−1}. The array is kept, so the caller leaves it as it is."""
        step, last = self._step, self._last_increment
        for clock, engine in self._engines.items():
            width = self._length(clock, step)
            if step.jump:
                engine.push(_INSTANT * width, increment, None)
                engine.push(width, np.zeros_like(increment), None)
            elif self._quadratic:
                earlier = self._length(clock, self._last_step)
                bent, rise = (earlier, last) if self._lagging else (width, increment)
                scale = bent * bent / (width * (width + earlier))
                engine.push(bent, rise, scaled_difference(scale, increment, width / earlier, last))
            elif clock.printed:
                engine.push(width, increment * (step.t * width / step.width), None)
            elif not self._lagging:
                engine.push(width, increment, None)
        # A jump has no slope for the next step's quadratic, and nor has a step without end.
        self._last_step = step._replace(width=math.inf) if step.jump else step
        self._last_increment = increment

    def _length(self, clock: _Clock, step: Step) -> float:
        return clock.length(self._start + step.before, step.width)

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


def _newest(order: Order, width: float, tempering: float, bent: bool) -> tuple[Values, Values]:
    if isinstance(order, Mixture):
        mean, bend = newest_weights(order.orders, width, tempering)
        return float(mean @ order.shares), float(bend @ order.shares)
    if tempering or not isinstance(order, np.ndarray):
        return newest_weights(order, width, tempering)
    mean = newest_mean_weight(order, width)
    return mean, mean * order / (2 - order) if bent else 0.0
