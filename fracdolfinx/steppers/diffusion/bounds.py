"""The range that the maximum principle allows u, and the range that it has had."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from fracdolfinx.coefficients.quantities import extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.parallel import any_rank, global_range
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.operators.edges import unbounded
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.nonlinear import NonlinearTerms, nonlinear_terms

Range = tuple[float, float]
ANY = (-math.inf, math.inf)
# u may leave its range by this share of it; and further for less than this share of the run, as it
# does in the first instants after any jump.
_TOLERATED, _BRIEF = 0.05, 0.01
# A limiter that must take off this share does not mend a front, but hides that it is lost.
_CORRECTABLE = 1.0
_ROUNDING = 1e-12


class Bounds:
    """u lies between the initial, boundary and injected values that the run has met so far.

    Decay adds 0 to these. A source, a flux or growth removes the bound on its side, and an
    equation of second order has none. Terms in u leave a bound at which they do not push outward.
    Every method but the two that `see` is collective.

    Attributes:
        allowed: Up to the last accepted step.
    """

    def __init__(self, problem: Discretisation, initial: Array) -> None:
        self._problem, self._comm, self._owned = problem, problem.space.comm, problem.space.owned
        low, high = extremes(initial[: self._owned])
        self._reached = np.array([low, high])
        self._outside, self._ends_outside = 0.0, False
        self._nonlinear: list[NonlinearTerms] = []
        drains = any(operator.anchors for operator in problem.matrix_free)
        drains = drains or any(term.weighs_initial for term in problem.plan.terms)
        self._low, self._high = (min(low, 0.0), max(high, 0.0)) if drains else (low, high)
        self._magnified, self.allowed = False, (math.inf, -math.inf)
        if problem.steady_source is not None:
            self._see(unbounded(extremes(np.ravel(problem.steady_source))))
        # ELLAM projects, and has no conditions of its own to tell a velocity's divergence by.
        if problem.plan.second_order or problem.method.advection == "ellam":
            self._see(ANY)
        self._depends_on_u = any(q.field.nonlinear for q in problem.quantities.values())
        self._is_limited = problem.is_bounded
        self.allowed = self._trial()

    def begin(self) -> None:
        """Forget the data of an attempt that was not accepted."""
        (self._low, self._high), self._magnified, self._nonlinear = self.allowed, False, []

    def _see(self, values: Range) -> None:
        self._low, self._high = min(self._low, values[0]), max(self._high, values[1])

    def see_data(self, layout: Sequence[EvaluationPoints], t: float) -> None:
        """Take in the source and the transport's data, as they have just been evaluated."""
        if self.allowed == ANY:
            return
        transport = self._problem.transport
        self._see(transport.data_range)
        for evaluation in layout:
            if "source" in evaluation.samples and "source" not in evaluation.nonlinear:
                self._see(unbounded(evaluation.samples["source"].range))
            if terms := nonlinear_terms(evaluation, t):
                self._nonlinear.append(terms)
        self._magnified |= transport.magnifies
        if transport.shrinks:
            self._see((0.0, 0.0))

    def see_values(self) -> None:
        """Likewise the Dirichlet values."""
        for samples in self._problem.transport.edges.values.samples if self.allowed != ANY else ():
            self._see(samples.range)

    def _trial(self) -> Range:
        if self.allowed == ANY:
            return ANY
        low, high = global_range(self._comm, (self._low, self._high))
        if self._magnified:
            low, high = -math.inf if low < 0 else 0.0, math.inf if high > 0 else 0.0
        if self._depends_on_u:
            low, high = self._invariant(low, -1.0), self._invariant(high, 1.0)
        # In still water one bound tells little: the cells next to a sharp source always dip.
        still = self._problem.transport.symmetric and not self._is_limited
        return ANY if still and math.isinf(high - low) else (low, high)

    def _invariant(self, bound: float, outward: float) -> float:
        """The bound, or else 0 beyond it, if the terms in u do not carry u past that; or ±∞."""
        for level in (bound, 0.0) if outward * bound < 0 else (bound,):
            # An equilibrium that the data meet only up to rounding still holds u back.
            for near in (level, level + outward * _ROUNDING * abs(level)):
                pushed = math.isinf(near) or any(t.pushes(near, outward) for t in self._nonlinear)
                if not any_rank(self._comm, pushed):
                    return level
        return outward * math.inf

    def accept(self, values: Array, width: float) -> None:
        """End a step with these values of u."""
        if self.allowed == ANY:
            _widen(self._reached, values, self._owned, *ANY)
            return
        low, high = self.allowed = self._trial()
        now = _widen(
            self._reached, values, self._owned, *(self.allowed if self._is_limited else ANY)
        )
        self._ends_outside = False
        least, greatest = global_range(self._comm, now)
        if (beyond := max(low - least, greatest - high)) <= 0:
            return
        span = high - low
        if math.isinf(span):
            span = float(np.ptp(self.reached))
        # Data that all but agree have no range to speak of, so their size counts a little too.
        size = max((abs(end) for end in (low, high) if math.isfinite(end)), default=0.0)
        share = beyond / max(span, 1e-3 * size, 1e-300)
        # Terms in u have acted on the values before the limiter, which cannot undo that.
        if share > (_CORRECTABLE if self._is_limited and not self._depends_on_u else _TOLERATED):
            self._ends_outside = True
            self._outside += width

    @property
    def reached(self) -> Range:
        """The least and the greatest nodal value at any level."""
        return global_range(self._comm, (self._reached.item(0), self._reached.item(1)))

    def warn_if_left(self) -> None:
        """At the end of the run."""
        lasting = self._ends_outside or self._outside >= _BRIEF * self._problem.grid.elapsed[-1]
        if self.allowed == ANY or not lasting:
            return
        (low, high), (least, greatest) = self.allowed, self.reached
        what = f"and reaches [{least:.4g}, {greatest:.4g}]"
        advice = "" if self._problem.matrix_free else ", or set method.advection to 'bounded'"
        if self._is_limited:
            what, advice = "by more than its width before it is limited", ""
        if self._is_limited and self._depends_on_u:
            what = "before it is limited, and so where the terms in u see it"
        warnings.warn(
            f"u leaves the range that its data allow, [{low:.4g}, {high:.4g}], {what}: the mesh or "
            f"the steps do not resolve a front. Refine them{advice}",
            stacklevel=2,
        )

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        numbers = [*self.allowed, *self.reached, self._outside, self._ends_outside]
        return {"bounds": np.array(numbers)}

    def restore(self, snapshot: Snapshot, values: Array) -> None:
        """Continue from a snapshot. One of release 0.1.0 does not say what data there have been."""
        numbers = snapshot.get("bounds", [*ANY, *extremes(values[: self._owned]), 0, 0])
        low, high, least, greatest, self._outside, last = map(float, numbers)
        self._ends_outside = last > 0
        self.allowed, self._reached = (low, high), np.array([least, greatest])


@compiled
def _widen(reached: Array, values: Array, count: int, low: float, high: float) -> Range:
    """The range of the first values, which `reached` takes in as far as `low` and `high`."""
    least, greatest = math.inf, -math.inf
    for i in range(count):
        least, greatest = min(least, values[i]), max(greatest, values[i])
    if count:
        reached[0] = min(reached[0], min(max(least, low), high))
        reached[1] = max(reached[1], max(min(greatest, high), low))
    return least, greatest
