"""The terms of a step that act point by point: storage, memory, source and nonlinear reaction."""

from typing import Any

import numpy as np

from fracdolfinx.errors import SolverError
from fracdolfinx.history.engine import sampled
from fracdolfinx.history.memory import Memory
from fracdolfinx.spatial.sites import Sites
from fracdolfinx.temporal.derivatives import DistributedOrder
from fracdolfinx.temporal.grid import Array

_NUDGE = 1e-7


class PointwiseTerms:
    """At some sites, s u_t + Σ w D^γ u = inertia × increment + past. Nothing here communicates.

    Attributes:
        sites: The sites, already evaluated at the step's time.
        density: The derivative of all pointwise terms by the increment, after `forcing`.
    """

    def __init__(self, sites: Sites, memory: Memory, t: float) -> None:
        self.sites, self._t = sites, t
        values = {role: samples.values for role, samples in sites.samples.items()}
        self._storage, self._source = values["storage"], values.get("source")
        self._rate = memory.rate(sites.sampler)
        inertia, past = self._storage * self._rate[0], None
        if isinstance(self._rate[1], np.ndarray):
            past = self._storage * self._rate[1]
        for i, term in enumerate(memory.plan.terms):
            distributed = isinstance(term.order, DistributedOrder)
            order = term.order.mixture if distributed else values[f"order{i}"]
            weight, history = memory.derivative(i, order, sites.sampler)
            weight *= values[f"weight{i}"]
            weight += inertia
            history *= values[f"weight{i}"]
            if past is not None:
                history += past
            inertia, past = weight, history
        self._inertia, self._past = inertia, 0.0 if past is None else past
        self.density: Any = inertia
        self._gains: dict[str, Any] = {}
        self._nonlinear = [r for r, s in sites.samples.items() if s.quantity.field.nonlinear]

    def forcing(self, increment: Array, state: Array, blend: float) -> Array:
        """f − s u_t − Σ w D^γ u for this increment, with the nonlinear terms taken at `state`."""
        forcing = self._inertia * sampled(increment, self.sites.sampler)
        forcing += self._past
        np.subtract(0.0 if self._source is None else self._source, forcing, out=forcing)
        if self._nonlinear and not self.sites.idle:
            u, self.density = sampled(state, self.sites.sampler), self._inertia
            nudge = _NUDGE * (np.abs(u) + 1e-3 * np.abs(u).max(initial=0) + 1e-30)
            for role in self._nonlinear:
                self._gains[role] = gain = self._gain(role, u)
                forcing += gain
                above = self._gain(role, u + nudge, checked=False)
                self.density = self.density - blend * np.nan_to_num(
                    (above - gain) / nudge, posinf=0, neginf=0
                )
        return forcing

    def _gain(self, role: str, u: Array, checked: bool = True) -> Array:
        samples = self.sites.samples[role]
        gain = samples.evaluate(self._t, u) * (1.0 if role == "source" else -u)
        if checked and not np.isfinite(gain).all():
            bad = np.argmin(np.isfinite(gain))
            raise SolverError(f"{role} is {gain[bad]} where u = {u[bad]:g}, at t = {self._t:g}")
        return gain

    def is_outrun(self, growth: float) -> bool:
        """Whether growth, at this rate or by the nonlinear terms, exceeds the inertia somewhere."""
        return not self.sites.idle and bool(np.any((self._inertia > 0) & (self.density <= growth)))

    def tally(self, increment: Array, width: float, rates: dict[str, float]) -> None:
        """Add this rank's share of each term's integral to `rates`."""
        volumes, rise = self.sites.volumes, sampled(increment, self.sites.sampler)
        weight, history = self._rate
        kept = _integral(volumes, self._storage, rise)
        stored = weight * kept
        if isinstance(history, np.ndarray):
            stored += _integral(volumes, self._storage, history)
        rates["storage"] += (1 / width) * kept
        rates["time_error"] += stored - (1 / width) * kept
        rates["memory"] += _integral(volumes, self._inertia, rise) + self.total(self._past) - stored
        rates["source"] += self.total(self._source)
        for role, gain in self._gains.items():
            rates[role] += self.total(gain)

    def total(self, values: Any) -> float:
        """This rank's share of the integral of values at the sites."""
        if isinstance(values, np.ndarray):
            return self.sites.volumes.dot(values)
        return values * self.sites.volumes.sum() if values else 0.0


def _integral(volumes: Array, factor: Any, values: Array) -> float:
    if isinstance(factor, np.ndarray):
        return volumes.dot(factor * values)
    return factor * volumes.dot(values)
