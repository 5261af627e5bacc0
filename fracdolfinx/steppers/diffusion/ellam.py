"""What a characteristic meets on its way during an ELLAM step: sources, sinks and diffusivity."""

import math
from numbers import Real

import numpy as np

from fracdolfinx.coefficients.expressions import ANY_U
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import together
from fracdolfinx.fem.evaluation import NodalSites, Sites
from fracdolfinx.fem.space import load
from fracdolfinx.operators.ellam.characteristics import Characteristics
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.temporal.grid import Step

MAX_SUBSTEPS = 100_000
# A substep travels at most this share of the length over which a term changes. Sources take the
# trapezoid rule, and the other terms only the end of the path. Half a cell is always short enough.
_SOURCE_TRAVEL, _OTHER_TRAVEL, _CELL_TRAVEL = 0.5, 0.05, 0.5
# With two parts at least, the error falls in step with Δt as soon as a step resolves the terms.
_FEWEST = 2
# Second differences this small are the rounding of a uniform term.
_FLAT = 1e-7


class PathTerms:
    """Divides a step until its paths sample these terms well. Every method is collective.

    Args:
        problem: The discretisation.
        characteristics: The flow.
        storage: s.
    """

    def __init__(
        self, problem: Discretisation, characteristics: Characteristics, storage: float
    ) -> None:
        self._problem, self._space, self._flow = problem, problem.space, characteristics
        self._storage, self._lattice = storage, characteristics.lattice
        self._source = np.zeros(self._space.size)
        if problem.steady_source is not None:
            self._source = self._space.vector(load, {"density": problem.steady_source})
        self._volumes = self._gathered(self._space.node_volumes)
        data = [q for role, q in problem.quantities.items() if role in ("source", "reaction")]
        self._steady = all(q.field.steady for q in [*data, *problem.transport.quantities])
        source = problem.model.source
        self._supplied = bool(problem.model.wells) or not (isinstance(source, Real) and source == 0)
        self._bends: Array | None = None
        self._supply: Array | None = None

    def substeps(self, step: Step) -> int:
        """Into how many equal parts the step must be cut."""
        if self._bends is None or not self._steady:
            self._bends = self._measure_bends(step.t)
        if self._bends.max() < _FLAT:
            return 1
        speeds = np.maximum(*(self._flow.speeds(step.t - s * step.width) for s in (0, 0.5)))
        rate = min(math.sqrt((self._bends @ speeds**2).max()), speeds.max() / _CELL_TRAVEL)
        count = max(_FEWEST, math.ceil(step.width * rate - 1e-6))
        if count > MAX_SUBSTEPS:
            raise InputError(
                f"in the step to t = {step.t:g}, ELLAM would need {count:.2g} substeps to follow "
                f"the source or reaction along the flow, and the limit is {MAX_SUBSTEPS}; raise "
                "time.steps, or use advection 'auto'"
            )
        return count

    def half_supply(self, step: Step) -> Array | None:
        """Half of what the sources add to u during the step, at the owned unknowns; or None.

        Carrying it with the flow, and taking it off again afterwards, turns the step's own source
        at the head of each path into the mean of those at its head and its foot.
        """
        if self._supplied and (self._supply is None or not self._steady):
            total = self._source_load(step.t, self._sites_at(step.t))
            rate = self._flow.project(total / math.prod(self._lattice.spacing))
            self._supply = self._lattice.owned(rate) if total.any() else None
        return None if self._supply is None else self._supply * step.width / (2 * self._storage)

    def _sites_at(self, t: float) -> list[Sites]:
        self._problem.transport.update(t)
        return self._problem.sites.at(t)

    def _measure_bends(self, t: float) -> Array:
        """For each term and axis, the square of the substeps needed to travel one cell."""
        layout, transport = self._sites_at(t), self._problem.transport
        # The source stops at the boundary, which is a jump for the paths that cross it.
        source = np.pad(self._source_load(t, layout)[self._lattice.interior], 1)
        others = [*transport.losses.values(), transport.matrix[self._space.pattern.diagonal]]
        others += [self._load(layout, role, t) for role in layout[0].nonlinear]
        bends = [_bends(self._gathered(v) / self._volumes) / _OTHER_TRAVEL**2 for v in others]
        return np.array([_bends(source) / _SOURCE_TRAVEL**2, *bends])

    def _source_load(self, t: float, layout: list[Sites]) -> Array:
        """(f, φ_i) on the lattice, for the wells and a source that does not depend on u."""
        total, wells = self._source, self._problem.transport.load
        if "source" in layout[0].samples and "source" not in layout[0].nonlinear:
            total = self._load(layout, "source", t)
        return self._gathered(total if wells is None else total + wells)

    def _load(self, layout: list[Sites], role: str, t: float) -> Array:
        total = np.zeros(self._space.size)
        for sites in layout:
            values = sites.samples[role].values
            if role in sites.nonlinear:
                with together(self._space.comm):
                    values = 0.0 if sites.idle else sites.samples[role].evaluate(t, ANY_U)
            values = np.nan_to_num(np.full(len(sites.volumes), values), posinf=0, neginf=0)
            if isinstance(sites, NodalSites):
                total += self._space.pattern.multiply(sites.mass, values)
            else:
                sites.add_load(values, total)
        return total

    def _gathered(self, shares: Array) -> Array:
        return self._lattice.gather(self._space.exchange.sum(shares.copy())[: self._space.owned])


def _bends(values: Array) -> Array:
    """(h/ℓ)² along each axis, for a term that changes over the length ℓ: max|δ²f| / max|f|."""
    bends = [np.abs(np.diff(values, 2, axis=axis)).max() for axis in range(values.ndim)]
    return np.array(bends) / (np.abs(values).max() + 1e-300)
