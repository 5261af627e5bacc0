"""The terms that act point by point, at one stage."""

from copy import copy
from typing import Any

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.history.engine import sampled
from fracdolfinx.linalg.stages import pointwise_product
from fracdolfinx.schemes.stage_memory import Stage
from fracdolfinx.steppers.boundary_jumps import as_if_of_order
from fracdolfinx.steppers.diffusion.nonlinear import nonlinear_terms
from fracdolfinx.temporal.derivatives import DistributedOrder


class StageTerms:
    """m u_tt + s u_t + Σ w D^γ u = Σ_j capacity_j Z_j + past. Nothing here communicates.

    Attributes:
        evaluation: The points with this stage's test function. Their samples move on.
        capacity: A row for each stage, and a column for each point or one for all.
        slope: The derivative of the nonlinear terms by u after `forcing`, or 0.
    """

    def __init__(self, evaluation: EvaluationPoints, stage: Stage, t: float) -> None:
        plan, instant = stage.memory.plan, stage.memory.step.instant
        self.evaluation = evaluation.frozen()
        samples, sampler, self._number = evaluation.samples, evaluation.sampler, stage.number
        linear_source = "source" in samples and "source" not in evaluation.nonlinear
        self._source = copy(samples["source"].values) if linear_source else 0.0
        # By the name of its uptake in the balance.
        self._parts = {"storage": _scaled(samples["storage"].values, *stage.rate())}
        if "inertia" in samples:
            self._parts["inertia"] = _scaled(
                samples["inertia"].values, *stage.acceleration(sampler)
            )
        parts = list(self._parts.values())
        for i, term in enumerate(plan.terms):
            distributed = isinstance(term.order, DistributedOrder)
            order = term.order.mixture if distributed else samples[f"order{i}"].values
            weights, history = stage.derivative(i, order, sampler)
            if instant and isinstance(order, np.ndarray):
                node = plan.scheme.nodes[stage.number]
                weights = weights * as_if_of_order(plan.orders[1], order, node)
            parts.append(_scaled(samples[f"weight{i}"].values, weights, history))
        self._remembers = len(parts) > len(self._parts)
        self.capacity, self._past = parts[0]
        for capacity, past in parts[1:]:
            self.capacity, self._past = self.capacity + capacity, self._past + past
        self.nonlinear = nonlinear_terms(evaluation, t)
        self.slope: Any = 0.0

    def forcing(self, increments: Array, state: Array) -> Array:
        """f less the time derivatives, with the nonlinear terms taken at `state`."""
        forcing = pointwise_product(self.capacity, sampled(increments, self.evaluation.sampler))
        np.subtract(self._source - self._past, forcing, out=forcing)
        if self.nonlinear:
            self.slope = self.nonlinear.add(state, forcing)
        return forcing

    def change(self, corrections: Array) -> Array:
        """What the forcing gains from these corrections of the increments."""
        values = sampled(corrections, self.evaluation.sampler)
        return self.slope * values[self._number] - pointwise_product(self.capacity, values)

    def tally(self, increments: Array, rates: dict[str, float]) -> None:
        """Add this rank's share of each term's integral to `rates`."""
        volumes, rises = self.evaluation.volumes, sampled(increments, self.evaluation.sampler)
        uptakes = {
            name: volumes.dot(pointwise_product(capacity, rises) + past)
            for name, (capacity, past) in self._parts.items()
        }
        if self._remembers:
            whole = volumes.dot(pointwise_product(self.capacity, rises) + self._past)
            uptakes["memory"] = whole - sum(uptakes.values())
        for name, amount in uptakes.items():
            rates[name] = rates.get(name, 0.0) + amount
        rates["source"] += (volumes * self._source).sum()
        for role, gain in self.nonlinear.gains.items() if self.nonlinear else ():
            rates[role] += volumes.dot(gain)


def _scaled(factor: Values, weights: Array, history: Values) -> tuple[Array, Values]:
    return factor * (weights[:, None] if weights.ndim == 1 else weights), factor * history
