"""The terms of a step that act point by point: storage, memory, source and nonlinear reaction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.compiled import compiled, entry, summing
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.history.engine import sampled
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.steppers.diffusion.nonlinear import nonlinear_terms
from fracdolfinx.temporal.derivatives import DistributedOrder, Order


@dataclass(eq=False)
class MassTerm:
    """What some points add to a step's matrix.

    Attributes:
        evaluation: The points, already evaluated at the step's time.
        capacity: The derivative of the time derivatives by the increment.
        mass_coefficient: That of all the pointwise terms.
    """

    evaluation: EvaluationPoints
    capacity: Any
    mass_coefficient: Any

    @property
    def grows(self) -> bool:
        """Whether a nonlinear term makes u grow somewhere."""
        return not self.evaluation.idle and bool(np.any(self.mass_coefficient < self.capacity))

    def add_mass(self, u: Array, vector: Array) -> None:
        """Add (mass coefficient × u, ψ_i). Collective."""
        self.evaluation.add_load(self.capacity * sampled(u, self.evaluation.sampler), vector)

    def is_outrun(self, growth: float, share: float) -> bool:
        """Whether growth, at this rate or by nonlinear terms, reaches a share of the capacity."""
        left = self.mass_coefficient - (1 - share) * self.capacity
        return not self.evaluation.idle and bool(np.any((self.capacity > 0) & (left <= growth)))

    def total(self, values: Any) -> float:
        """This rank's share of the integral of values at the points."""
        if isinstance(values, np.ndarray):
            return self.evaluation.volumes.dot(values)
        return values * self.evaluation.volumes.sum() if values else 0.0


class PointwiseTerms(MassTerm):
    """At some points, s u_t + Σ w D^γ u = capacity × increment + past. Nothing here communicates.

    The mass coefficient includes the nonlinear terms after `forcing`.
    """

    def __init__(self, evaluation: EvaluationPoints, memory: Memory, t: float) -> None:
        self.evaluation = evaluation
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
            weight, history = _derivative(memory, i, order, evaluation)
            factor = samples[f"weight{i}"].values
            if isinstance(weight, np.ndarray):
                _merge(weight, factor, capacity, share)
            else:
                weight = factor * weight + share * capacity
            _merge(history, factor, past, share)
            share, capacity, past = 1.0, weight, history
        if not self._remembers:
            capacity, past = share * capacity, share * past if np.ndim(past) else 0.0
        self.capacity = self.mass_coefficient = capacity
        self._past, self.nonlinear = past, nonlinear_terms(evaluation, t)

    def forcing(self, increment: Array, state: Array, theta: float) -> Array:
        """f − s u_t − Σ w D^γ u for this increment, with the nonlinear terms taken at `state`."""
        forcing = _forcing(
            self._source, self.capacity, self._past, sampled(increment, self.evaluation.sampler)
        )
        if self.nonlinear:
            self.mass_coefficient = self.capacity - theta * self.nonlinear.add(state, forcing)
        return forcing

    def tally(self, increment: Array, width: float, rates: dict[str, float]) -> None:
        """Add this rank's share of each term's integral to `rates`."""
        rise, (weight, history) = sampled(increment, self.evaluation.sampler), self._rate
        kept, carried, uptake, source = _integrals(
            self.evaluation.volumes,
            rise,
            self._storage,
            history,
            self.capacity,
            self._past,
            self._source,
        )
        stored, change = weight * kept + carried, (1 / width) * kept
        rates["storage"] += change
        rates["time_error"] += stored - change
        rates["memory"] += uptake - stored if self._remembers else 0.0
        rates["source"] += source
        for role, gain in self.nonlinear.gains.items() if self.nonlinear else ():
            rates[role] += self.total(gain)


def _derivative(
    memory: Memory, term: int, order: Order, evaluation: EvaluationPoints
) -> tuple[Values, Array]:
    """`Memory.derivative`. Across a jump between two orders, each is found at the nodes."""
    sampler = evaluation.sampler
    if isinstance(order, np.ndarray) and sampler and evaluation.is_crowded:
        low, high = evaluation.samples[f"order{term}"].range
        if low < high and np.all((lower := order == low) | (order == high)):
            first, second = (memory.derivative(term, value, sampler) for value in (low, high))
            return np.where(lower, first[0], second[0]), np.where(lower, first[1], second[1])
    return memory.derivative(term, order, sampler)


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
