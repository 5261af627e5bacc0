"""The part of the equation without time derivatives: ∇·(v u) − ∇·(K∇u) + r u, and its edges."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.coefficients.scope import Scope
from fracdolfinx.core.arrays import Array, PerCell, Uniform
from fracdolfinx.core.parallel import any_rank, global_range, together
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.fem.probes import locate
from fracdolfinx.fem.space import Space, load, tested
from fracdolfinx.mesh.points import Points
from fracdolfinx.operators.boundaries import (
    Condition,
    Dirichlet,
    Flux,
    Inflow,
    PointRule,
    Transfer,
    Well,
    assign_facets,
    facet_rule,
)
from fracdolfinx.operators.inlets import InletWatch
from fracdolfinx.operators.operator import Operator
from fracdolfinx.operators.upwinding import Upwinding

# The key under which a `SetupCache` keeps the matrix for K = 1, which no parameter changes.
UNIT_STIFFNESS = "unit stiffness"


def transport_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """(K∇u − b u, ∇v) + (r u, v), and under SUPG the strong form tested with δ b·∇v."""
    flux = c["diffusivity"] * ufl.grad(u)
    if "velocity" in c:
        flux -= c["velocity"] * u
    form = ufl.inner(flux, ufl.grad(v)) + c.get("reaction", 0) * u * tested(v, c)
    if "upwinding" not in c:
        return form
    curvature = ufl.grad(ufl.grad(u))
    diffusion = c["diffusivity"] * curvature
    strong = ufl.dot(c["velocity"], ufl.grad(u)) + c.get("div_velocity", 0) * u - ufl.tr(diffusion)
    if "div_diffusivity" in c:
        strong -= ufl.dot(c["div_diffusivity"], ufl.grad(u))
    return form + c["upwinding"] * ufl.dot(c["velocity"], ufl.grad(v)) * strong


class _Exchange:
    """What enters through a boundary or wells: gain − loss × u at each point of a rule."""

    def __init__(
        self, rule: PointRule, quantities: Mapping[str, Quantity], normals: Array | None
    ) -> None:
        self.rule, self._normals = rule, normals
        self.samples = {role: Samples(q, rule.points) for role, q in quantities.items()}
        self.losses = [
            s for role, s in self.samples.items() if role in ("velocity", "transfer", "loss")
        ]

    def gain_and_loss(self) -> tuple[Array, Array]:
        given = {role: samples.values for role, samples in self.samples.items()}
        transfer = given.get("transfer", 0.0)
        gain = given.get("gain", 0.0) + transfer * given.get("ambient", 0.0)
        outflow = (given["velocity"] * self._normals).sum(axis=0) if "velocity" in given else 0.0
        if "inflow" in given:
            gain, outflow = np.maximum(-outflow, 0) * given["inflow"], np.maximum(outflow, 0)
        return gain, given.get("loss", 0.0) + transfer + outflow


class Transport(Operator):
    """The sparse `Operator` A with its load, which reassembles only what has changed.

    Building and `update` are collective. All arrays are this rank's share.

    Attributes:
        matrix: The values of A.
        load: What boundaries and wells add to the right-hand side, or None.
        test_inputs: The inputs that give other forms the same test function.
        version: Counts the changes of A.
        gains, losses: Per unit time, gains[name] − losses[name] @ u enters through "boundary",
            "wells" and "reaction".
        growth: The greatest −r, or 0.
        fixed: The local unknowns with a Dirichlet value.
        quantities: Everything that defines the operator.
    """

    def __init__(
        self,
        space: Space,
        scope: Scope,
        interior: Mapping[str, Quantity],
        boundary: Mapping[Any, Condition],
        wells: Sequence[Well],
        advection: str,
        cache: SetupCache,
    ) -> None:
        self._space, self._advection = space, advection
        points = space.points(space.rule[0])
        self._interior = {role: Samples(q, points) for role, q in interior.items()}
        self.symmetric = "velocity" not in interior
        stabilised = not self.symmetric and advection != "galerkin"
        self._upwinding = Upwinding(space, points) if stabilised else None
        self._exchanges: list[tuple[str, _Exchange]] = []
        self._inlets: dict[_Exchange, InletWatch] = {}
        self._values: list[tuple[np.ndarray, Samples]] = []
        fixed = np.zeros(space.size, dtype=bool)
        for label, condition, facets in assign_facets(scope.domain, boundary):
            if isinstance(condition, Dirichlet):
                marked = np.zeros(space.size)
                marked[fem.locate_dofs_topological(space.V, space.dim - 1, facets)] = 1
                unknowns = np.flatnonzero((space.exchange.sum(marked) > 0) & ~fixed)
                fixed[unknowns] = True
                value = Quantity(f"the value on {label}", scope.field(label, condition.value))
                self._values.append((unknowns, Samples(value, space.nodes.subset(unknowns))))
            elif quantities := _natural(scope, label, condition, interior.get("velocity")):
                data = [q.field for role, q in quantities.items() if role != "velocity"]
                narrow = any(field.pieces() and field.may_be_narrow() for field in data)
                rule, normals = facet_rule(space, facets, narrow)
                exchange = _Exchange(rule, quantities, normals)
                self._exchanges.append(("boundary", exchange))
                if "velocity" in quantities and "inflow" not in quantities:
                    name = label if condition else "a boundary that is not listed"
                    spread = interior["diffusivity"].field
                    self._inlets[exchange] = InletWatch(space, name, rule.points, normals, spread)
        self._exchanges += [("wells", exchange) for exchange in _wells(space, scope, wells)]
        self.fixed = np.flatnonzero(fixed)
        self._edges = [s for _, exchange in self._exchanges for s in exchange.samples.values()]
        self._losses = [s for _, exchange in self._exchanges for s in exchange.losses]
        self._watched = [*self._interior.values(), *self._edges]
        self.quantities = [s.quantity for s in self._watched] + [
            s.quantity for _, s in self._values
        ]
        self._unit_stiffness, spread = None, interior["diffusivity"].field
        if len(interior) == 1 and spread.uniform and not spread.shape:
            unit = {"diffusivity": np.ones(1).view(Uniform)}
            assemble = partial(space.matrix, transport_form, unit)
            self._unit_stiffness = cache.recall(UNIT_STIFFNESS, assemble)
        self.version, self.growth = 0, 0.0
        self.load: Array | None = None
        self.test_inputs: dict[str, Array] = {}
        self.losses: dict[str, Array] = {}

    def set_fixed(self, t: float, values: Array, less: Array | None = None) -> None:
        """Write the Dirichlet values, minus `less`, into `values`. Not collective."""
        for unknowns, samples in self._values:
            values[unknowns] = samples.at(t) if less is None else samples.at(t) - less[unknowns]

    def agree(self, values: Array) -> Array:
        """Make the ranks agree on `values`, in place, even where a value has two sides."""
        space = self._space
        if not any(samples.quantity.field.discontinuous for _, samples in self._values):
            return space.exchange.to_ghosts(values)
        values[space.appearances < 0] = 0.0
        return space.exchange.sum(values)

    def preview(self, times: Sequence[float]) -> None:
        """Check all the data at these times, without assembling."""
        with together(self._space.comm):
            for samples in [*self._watched, *(samples for _, samples in self._values)]:
                for t in times:
                    samples.at(t)

    def update(self, t: float) -> None:
        """Move to time t."""
        if not self._watched:
            return
        comm = self._space.comm
        with together(comm):
            for samples in self._watched:
                samples.at(t)
        changed = {samples for samples in self._watched if samples.changed()}
        self._watched = [s for s in self._watched if not s.quantity.field.steady]
        if not any_rank(comm, bool(changed)):
            return
        interior = any_rank(comm, not changed.isdisjoint(self._interior.values()))
        if interior:
            self._assemble_interior()
        terms = [(name, e.rule, *e.gain_and_loss()) for name, e in self._exchanges]
        size, self.gains = self._space.size, {"boundary": 0.0, "wells": 0.0}
        supply = np.zeros(size)
        self.load = supply if terms else None
        for name, rule, gain, _ in terms:
            self.gains[name] += rule.add_vector(gain, supply)
        if interior or any_rank(comm, not changed.isdisjoint(self._losses)):
            self.matrix, self.losses = self._interior_matrix.copy(), dict(self._interior_losses)
            self.losses |= {name: np.zeros(size) for name in dict(self._exchanges)}
            for name, rule, _, loss in terms:
                rule.add_matrix(loss, self.matrix)
                rule.add_vector(loss, self.losses[name])
            self.version += 1
            self._watch_inlets(t)

    def _watch_inlets(self, t: float) -> None:
        for exchange, watch in self._inlets.items():
            low, high = global_range(self._space.comm, self._interior["velocity"].range)
            watch.check(t, -exchange.gain_and_loss()[1], max(-low, high))

    def _assemble_interior(self) -> None:
        inputs = {role: samples.as_input() for role, samples in self._interior.items()}
        self.test_inputs = {}
        if self._upwinding is not None:
            velocity, diffusivity = self._interior["velocity"], self._interior["diffusivity"]
            always = self._advection == "supg"
            upwinding = self._upwinding.parameter(velocity.full(), diffusivity.full(), always)
            if any_rank(self._space.comm, upwinding.any()):
                self.test_inputs = {
                    "velocity": inputs["velocity"],
                    "upwinding": upwinding.view(PerCell),
                }
                for samples in (velocity, diffusivity):
                    if not samples.quantity.field.uniform:
                        slope = self._upwinding.gradient(samples.full())
                        divergence = np.trace(slope) if samples.quantity.field.shape else slope
                        inputs[f"div_{samples.quantity.name}"] = divergence
        self._interior_matrix = self._interior_values(inputs | self.test_inputs)
        self._interior_losses = {}
        if "reaction" in inputs:
            self.growth = max(
                0.0, *self._space.comm.allgather(-self._interior["reaction"].range[0])
            )
            self._interior_losses["reaction"] = self._space.vector(
                load, {"density": inputs["reaction"]}
            )

    def _interior_values(self, inputs: Mapping[str, Array]) -> Array:
        unit = self._unit_stiffness
        if unit is None:
            return self._space.matrix(transport_form, inputs)
        if self._interior["diffusivity"].quantity.field.steady:
            self._unit_stiffness = None
        return inputs["diffusivity"].item() * unit

    def apply(self, u: Array) -> Array:
        """See `Operator.apply`."""
        return self._space.pattern.multiply(self.matrix, u)

    def apply_transpose(self, v: Array) -> Array:
        """See `Operator.apply_transpose`."""
        pattern = self._space.pattern
        return self._space.accumulate(pattern.columns, self.matrix * v[pattern.rows])

    def rates(self, u: Array) -> dict[str, float]:
        """See `Operator.rates`. The load counts too."""
        rates = dict(self.gains)
        for name, loss in self.losses.items():
            rates[name] = rates.get(name, 0.0) - loss.dot(u)
        return rates


def _natural(
    scope: Scope, label: str, condition: Condition | None, velocity: Quantity | None
) -> dict[str, Quantity]:
    def quantity(name: str, value: Any, low: float = -np.inf) -> Quantity:
        return Quantity(f"the {name} on {label}", scope.field(f"the {name} on {label}", value), low)

    quantities = {} if velocity is None else {"velocity": velocity}
    if isinstance(condition, Flux):
        quantities["gain"] = quantity("flux", condition.value)
    elif isinstance(condition, Transfer):
        quantities["transfer"] = quantity("transfer coefficient", condition.coefficient, low=0)
        quantities["ambient"] = quantity("ambient value", condition.ambient)
    elif isinstance(condition, Inflow):
        quantities["inflow"] = quantity("inflow", condition.value)
    return quantities


def _wells(space: Space, scope: Scope, wells: Sequence[Well]) -> list[_Exchange]:
    places = {f"well {i + 1}": well.at for i, well in enumerate(wells)}
    exchanges = []
    for label, well, cell, reference in zip(
        places, wells, *locate(space.mesh, places), strict=True
    ):
        cells = np.array([cell] if cell >= 0 else [], dtype=np.int32)
        points = Points.scattered(space.mesh, cells, reference[None], np.zeros_like(cells))
        rate, withdrawal = f"the rate of {label}", f"the withdrawal of {label}"
        quantities = {
            "gain": Quantity(rate, scope.field(rate, well.rate)),
            "loss": Quantity(withdrawal, scope.field(withdrawal, well.withdrawal), low=0),
        }
        exchanges.append(
            _Exchange(PointRule(space, points, np.ones((len(cells), 1))), quantities, None)
        )
    return exchanges
