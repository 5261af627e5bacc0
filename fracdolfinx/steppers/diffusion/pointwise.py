"""The terms of a step that act point by point: storage, memory, source and nonlinear reaction."""

from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.compiled import compiled, entry, summing
from fracdolfinx.core.errors import SolverError
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.history.engine import sampled
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.temporal.derivatives import DistributedOrder

_NUDGE = 1e-7
# After this many, a term has grown by far more than this factor at a pole, and nowhere else.
_BISECTIONS, _UNBOUNDED = 50, 1e6


class _Tangent(NamedTuple):
    """A nonlinear term at some values of u."""

    u: Array
    gain: Array
    slope: Array


class PointwiseTerms:
    """At some points, s u_t + Σ w D^γ u = capacity × increment + past. Nothing here communicates.

    Attributes:
        evaluation: The points, already evaluated at the step's time.
        mass_coefficient: The derivative of all pointwise terms by the increment, after `forcing`.
    """

    def __init__(self, evaluation: EvaluationPoints, memory: Memory, t: float) -> None:
        self.evaluation, self._t = evaluation, t
        samples, self._remembers = evaluation.samples, bool(memory.plan.terms)
        self._storage = samples["storage"].values
        linear_source = "source" in samples and "source" not in evaluation.nonlinear
        self._source = samples["source"].values if linear_source else 0.0
        self._rate = memory.rate(evaluation.sampler)
        # The time derivatives so far add up to share × (capacity × increment + past).
        capacity: Values
        share, (capacity, past) = self._storage, self._rate
        for i, term in enumerate(memory.plan.terms):
            distributed = isinstance(term.order, DistributedOrder)
            order = term.order.mixture if distributed else samples[f"order{i}"].values
            weight, history = memory.derivative(i, order, evaluation.sampler)
            factor = samples[f"weight{i}"].values
            if isinstance(weight, np.ndarray):
                _merge(weight, factor, capacity, share)
            else:
                weight = factor * weight + share * capacity
            _merge(history, factor, past, share)
            share, capacity, past = 1.0, weight, history
        if not self._remembers:
            capacity, past = share * capacity, share * past if np.ndim(past) else 0.0
        self._capacity, self._past = capacity, past
        self.mass_coefficient: Any = capacity
        self._gains: dict[str, Any] = {}
        self._first: dict[str, _Tangent] = {}
        self._last: dict[str, _Tangent] = {}

    def forcing(self, increment: Array, state: Array, theta: float) -> Array:
        """f − s u_t − Σ w D^γ u for this increment, with the nonlinear terms taken at `state`."""
        forcing = _forcing(
            self._source, self._capacity, self._past, sampled(increment, self.evaluation.sampler)
        )
        if self.evaluation.nonlinear and not self.evaluation.idle:
            u, self.mass_coefficient = sampled(state, self.evaluation.sampler), self._capacity
            nudge = _NUDGE * (np.abs(u) + 1e-3 * np.abs(u).max(initial=0) + 1e-30)
            for role in self.evaluation.nonlinear:
                self._gains[role] = gain = self._gain(role, u)
                forcing += gain
                above = self._gain(role, u + nudge, checked=False)
                slope = np.nan_to_num((above - gain) / nudge, posinf=0, neginf=0)
                self.mass_coefficient = self.mass_coefficient - theta * slope
                self._last[role] = _Tangent(u, gain, slope)
                self._first.setdefault(role, self._last[role])
        return forcing

    @np.errstate(all="ignore")
    def require_no_pole(self) -> None:
        """Refuse a step that has carried u across a pole, beyond which a rate law has false roots.

        A pole shows as a chord that runs against the tangents at both of its ends.
        """
        for role, (low, below, first_slope) in self._first.items():
            high, above, slope = self._last[role]
            against = ((above - below) * (high - low) * slope < 0) & (first_slope * slope > 0)
            size = np.maximum(np.abs(below), np.abs(above))
            if not (against := against & (np.abs(above - below) > 1e-6 * size)).any():
                continue
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                gain = self._gain(role, middle, checked=False)
                left = (gain - below) * (middle - low) * slope < 0
                high, low = np.where(left, middle, high), np.where(left, low, middle)
                below = np.where(left, below, gain)
            if (pole := against & ~(np.abs(gain) < _UNBOUNDED * size)).any():
                raise SolverError(
                    f"u crosses {middle[pole.argmax()]:.4g}, where the {role} is infinite, as it "
                    "may beside a steep front; make that term finite for all u, as in "
                    "u/(K + abs(u))"
                )

    def _gain(self, role: str, u: Array, checked: bool = True) -> Array:
        samples = self.evaluation.samples[role]
        gain = samples.evaluate(self._t, u) * (1.0 if role == "source" else -u)
        if checked and not np.isfinite(gain).all():
            bad = np.argmin(np.isfinite(gain))
            raise SolverError(f"{role} is {gain[bad]} where u = {u[bad]:g}, at t = {self._t:g}")
        return gain

    @property
    def grows(self) -> bool:
        """Whether a nonlinear term makes u grow somewhere."""
        return not self.evaluation.idle and bool(np.any(self.mass_coefficient < self._capacity))

    def add_mass(self, u: Array, vector: Array) -> None:
        """Add (mass coefficient × u, ψ_i). Collective."""
        self.evaluation.add_load(self._capacity * sampled(u, self.evaluation.sampler), vector)

    def is_outrun(self, growth: float) -> bool:
        """Whether growth, at this rate or by nonlinear terms, exceeds the capacity somewhere."""
        return not self.evaluation.idle and bool(
            np.any((self._capacity > 0) & (self.mass_coefficient <= growth))
        )

    def tally(self, increment: Array, width: float, rates: dict[str, float]) -> None:
        """Add this rank's share of each term's integral to `rates`."""
        rise, (weight, history) = sampled(increment, self.evaluation.sampler), self._rate
        kept, carried, uptake, source = _integrals(
            self.evaluation.volumes,
            rise,
            self._storage,
            history,
            self._capacity,
            self._past,
            self._source,
        )
        stored, change = weight * kept + carried, (1 / width) * kept
        rates["storage"] += change
        rates["time_error"] += stored - change
        rates["memory"] += uptake - stored if self._remembers else 0.0
        rates["source"] += source
        for role, gain in self._gains.items():
            rates[role] += self.total(gain)

    def total(self, values: Any) -> float:
        """This rank's share of the integral of values at the points."""
        if isinstance(values, np.ndarray):
            return self.evaluation.volumes.dot(values)
        return values * self.evaluation.volumes.sum() if values else 0.0


@compiled
def _merge(x: Array, a: Values, y: Values, b: Values) -> None:
    """x = a x + b y, in one pass."""
    for i in range(len(x)):
        x[i] = entry(a, i) * x[i] + entry(b, i) * entry(y, i)


@compiled
def _forcing(source: Values, capacity: Values, past: Values, rise: Array) -> Array:
    forcing = np.empty(len(rise))
    for i in range(len(rise)):
        forcing[i] = entry(source, i) - (entry(capacity, i) * rise[i] + entry(past, i))
    return forcing


@summing
def _integrals(
    volumes: Array,
    rise: Array,
    storage: Values,
    history: Values,
    capacity: Values,
    past: Values,
    source: Values,
) -> tuple[float, float, float, float]:
    """Of s × increment, s × u_t's history, all the time derivatives, and f."""
    kept = carried = uptake = supply = 0.0
    for i in range(len(rise)):
        kept += volumes[i] * entry(storage, i) * rise[i]
        carried += volumes[i] * entry(storage, i) * entry(history, i)
        uptake += volumes[i] * (entry(capacity, i) * rise[i] + entry(past, i))
        supply += volumes[i] * entry(source, i)
    return kept, carried, uptake, supply
