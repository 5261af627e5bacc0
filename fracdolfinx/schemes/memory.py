"""Every time derivative of a one-stage scheme in one shape: weight × newest increment + history."""

import math

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.history.engine import Sampler, sampled
from fracdolfinx.history.loops import add_multiple
from fracdolfinx.schemes.plan import MemoryPlan
from fracdolfinx.schemes.scheme import OneStage, Stencil
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Exponential, Kernel, kernel_of


class Memory:
    """The past of some unknowns, and their derivatives at the step being tried.

    `begin` a step, ask for `rate` and `derivative`, then `accept` the increment. To reject a
    step, begin another. A `sampler` moves the answer from the unknowns to its points.
    """

    def __init__(self, plan: MemoryPlan, initial: Array) -> None:
        assert isinstance(plan.scheme, OneStage)
        self.plan, self._scheme = plan, plan.scheme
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
            # A jump takes the kernel's mean, since its end value misses most of its integral.
            strength = weight if stencil.step.jump else self.on_initial(kernel, order)
            add_multiple(history, strength, sampled(self._initial, sampler))
        return weight, history

    def on_initial(self, kernel: Kernel, order: Order) -> Values:
        """k(t − t₀). An exponential may die within a step, so it is the slope of its integral."""
        _, step, last, offset, _ = stencil = self._stencil
        if not isinstance(kernel, Exponential):
            age = step.before + (1 - offset) * step.width
            return kernel.value(order, kernel.length(self._start, age))
        weight, factor = self._scheme.rate(stencil)
        earlier = factor * kernel.integral(last.before, last.width) if factor else 0.0
        return weight * kernel.integral(step.before, step.width) + earlier

    def accept(self, increment: Array) -> None:
        """End the step with u_n − u_{n−1}. The array is kept, so the caller leaves it as it is."""
        stencil, step = self._stencil, self._stencil.step
        for kernel, engine in self._engines.items():
            if step.jump:
                engine.push_jump(stencil.length(kernel), increment)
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
