"""The part of the equation without time derivatives: ∇·(v u) − ∇·(K∇u) + r u, and its edges."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl

from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.coefficients.scope import Scope
from fracdolfinx.core.arrays import Array, PerCell, Uniform
from fracdolfinx.core.parallel import any_rank, greatest, together
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.fem.space import Space, load, stiffness, tested
from fracdolfinx.operators.boundaries import Condition, Inflow, Well
from fracdolfinx.operators.edges import Edges, add_diagonal
from fracdolfinx.operators.flow.darcy import DarcyFlow
from fracdolfinx.operators.flow.description import Flow
from fracdolfinx.operators.flow.dispersion import dispersed
from fracdolfinx.operators.flow.given import GivenVelocity
from fracdolfinx.operators.flow.water import Water
from fracdolfinx.operators.operator import Operator
from fracdolfinx.operators.upwinding import Upwinding

# The key under which a `SetupCache` keeps the matrix for K = 1, which no parameter changes.
UNIT_STIFFNESS = "unit stiffness"
# Of cells around a pumping well, that take first-order upwinding.
_RINGS = 2


def transport_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """(K∇u − b u, ∇v) + (r u, v), and under SUPG the strong form tested with δ b·∇v."""
    flux = c["diffusivity"] * ufl.grad(u)
    if "velocity" in c:
        flux -= c["velocity"] * u
    return ufl.inner(flux, ufl.grad(v)) + _reaction_and_upwinding(u, v, c)


def skew_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """The same with ((b·∇u, v) − (b·∇v, u))/2 for the advection, which no b can make grow.

    With half of −(b, ∇φ_i) on its diagonal, it conserves mass, and acts on a constant as the
    flow's matrix does on the heads.
    """
    carried = ufl.dot(c["velocity"], ufl.grad(u) * v - u * ufl.grad(v)) / 2
    return stiffness(u, v, c) + carried + _reaction_and_upwinding(u, v, c)


def _reaction_and_upwinding(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    form = c.get("reaction", 0) * u * tested(v, c)
    if "upwinding" not in c:
        return form
    curvature = ufl.grad(ufl.grad(u))
    diffusion = c["diffusivity"] * curvature
    strong = ufl.dot(c["velocity"], ufl.grad(u)) + c.get("div_velocity", 0) * u - ufl.tr(diffusion)
    if "div_diffusivity" in c:
        strong -= ufl.dot(c["div_diffusivity"], ufl.grad(u))
    return form + c["upwinding"] * ufl.dot(c["velocity"], ufl.grad(v)) * strong


class Transport(Operator):
    """The sparse `Operator` A with its load, which reassembles only what has changed.

    Building and `update` are collective. All arrays are this rank's share.

    Attributes:
        matrix: The values of A.
        load: What boundaries and wells add to the right-hand side, or None.
        test_inputs: The inputs that give other forms the same test function.
        version: Counts the changes of A.
        gains, losses: Per unit time, gains[name] − losses[name] @ u enters through "boundary",
            "wells", "recharge" and "reaction".
        crossings: The same, facet by facet and well by well.
        growth: The greatest −r, or 0.
        edges: The conditions and the wells.
        fixed: The local unknowns with a Dirichlet value.
        flow, given: What makes the water move, if it is a flow or a velocity that varies.
        water: Its present state, or None.
        inputs: The present coefficients inside the domain, by role.
        data_range: Towards which values the edges draw u, on this rank.
        shrinks, magnifies: Whether anything takes u towards 0, or away from it, on this rank.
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
        flow: Flow | None = None,
    ) -> None:
        self._space, self._advection = space, advection
        points = space.points(space.rule[0])
        self._interior = {role: Samples(q, points) for role, q in interior.items()}
        self.flow = None if flow is None else DarcyFlow(space, scope, flow)
        self.symmetric = "velocity" not in interior and flow is None
        stabilised = not self.symmetric and advection != "galerkin"
        self._upwinding = Upwinding(space, points) if stabilised else None
        sources = self.flow.sources if self.flow else None
        self.edges = edges = Edges(space, scope, boundary, wells, interior, sources)
        self.fixed = np.flatnonzero(edges.values.mask)
        self.set_fixed, self.agree = edges.values.set, edges.values.agree
        self.given, self._moving = None, self.flow.samples if self.flow else []
        if velocity := self._interior.get("velocity"):
            self._moving = [velocity]
            if not velocity.quantity.field.uniform:
                is_water = bool(wells) or any(isinstance(c, Inflow) for c in boundary.values())
                self.given = GivenVelocity(space, scope.domain, velocity, is_water)
                self._moving += [well.samples["loss"] for well in edges.wells]
        watched = [*self._interior.values(), *edges.samples, *self._moving]
        self._watched = list(dict.fromkeys(watched))
        self.quantities = [s.quantity for s in (*self._watched, *edges.values.samples)]
        self._unit_stiffness, spread = None, interior["diffusivity"].field
        if len(interior) == 1 and self.symmetric and spread.uniform and not spread.shape:
            unit = {"diffusivity": np.ones(1).view(Uniform)}
            assemble = partial(space.matrix, transport_form, unit)
            self._unit_stiffness = cache.recall(UNIT_STIFFNESS, assemble)
        self._unmet: set[Samples] = set()
        self.version, self.growth = 0, 0.0
        self.water: Water | None = None
        self.load: Array | None = None
        self.test_inputs: dict[str, Array] = {}
        self.losses: dict[str, Array] = {}

    def preview(self, times: Sequence[float]) -> None:
        """Check all the data at these times, without assembling."""
        with together(self._space.comm):
            for samples in [*self._watched, *self.edges.values.samples]:
                for t in times:
                    samples.at(t)

    def update(self, t: float) -> None:
        """Move to time t."""
        if not self._watched:
            return
        space, edges = self._space, self.edges
        with together(space.comm):
            for samples in self._watched:
                samples.at(t)
        # A flow that could not be solved is tried again, and never replaced by the last one.
        self._unmet = changed = self._unmet | {s for s in self._watched if s.changed()}
        self._watched = [s for s in self._watched if not s.quantity.field.steady]
        if not any_rank(space.comm, bool(changed)):
            return
        if moved := bool(self._moving) and any_rank(
            space.comm, not changed.isdisjoint(self._moving)
        ):
            self.water = self._find_water(t)
        if interior := moved or any_rank(
            space.comm, not changed.isdisjoint(self._interior.values())
        ):
            self._assemble_interior()
        rewrite = interior or any_rank(space.comm, not changed.isdisjoint(edges.losses))
        if rewrite:
            self.matrix = self._interior_matrix.copy()
        self.crossings = crossings = edges.crossings(self.water, self.matrix if rewrite else None)
        self.gains, self.data_range = edges.gains(crossings), edges.data_range()
        if not edges.is_empty:
            self.load = space.accumulate(crossings.unknowns, crossings.gain)
        if rewrite:
            self.losses = self._interior_losses | edges.loss_vectors(crossings)
            self.version += 1
            self._judge_growth()
            self._watch_inlets(t)
        self._unmet = set()

    def _find_water(self, t: float) -> Water:
        if self.flow:
            return self.flow.solve(t)
        if self.given:
            return self.given.solve(t, *self.edges.pumping())
        return Water(self._interior["velocity"].as_input())

    def _judge_growth(self) -> None:
        reaction = self._interior["reaction"].range if "reaction" in self._interior else (0, 0)
        diverges = self.given is not None and self.given.diverges
        # A velocity that has passed its check brings the wells the water that they take.
        pumps = not self.given and any(w.samples["loss"].range[1] > 0 for w in self.edges.wells)
        self.magnifies = reaction[0] < 0 or diverges
        self.shrinks = reaction[1] > 0 or pumps or self.magnifies

    def _watch_inlets(self, t: float) -> None:
        if self.water is not None:
            along = self._interior.get("dispersivity0")
            sizes = (np.abs(self.water.velocity).max(initial=0), along.range[1] if along else 0.0)
            self.edges.watch_inlets(t, self.water, *(greatest(self._space.comm, s) for s in sizes))

    @property
    def heads(self) -> Array:
        """Of the flow."""
        assert self.water is not None
        return self.water.heads

    def diffusivity(self, points: np.ndarray | slice = slice(None)) -> Array:
        """K with the dispersion, at some of the quadrature points, or once if it is uniform."""
        roles = ["diffusivity", *(role for role in self.inputs if role.startswith("dispersivity"))]
        given = [self.inputs[role] for role in (*roles, "velocity") if role in self.inputs]
        parts = [a if isinstance(a, Uniform) else a[..., points] for a in given]
        if len(roles) == 1:
            return parts[0]
        tensor = dispersed(np.asarray(parts[0]), parts[1:-1], np.asarray(parts[-1]))
        return tensor.view(Uniform) if all(isinstance(a, Uniform) for a in given) else tensor

    def _assemble_interior(self) -> None:
        space, water = self._space, self.water
        self.inputs = {role: samples.as_input() for role, samples in self._interior.items()}
        self.inputs |= {} if water is None else {"velocity": water.velocity}
        inputs = {k: v for k, v in self.inputs.items() if not k.startswith("dispersivity")}
        inputs["diffusivity"], self.test_inputs = self.diffusivity(), {}
        if self._upwinding is not None:
            self._stabilise(self._upwinding, inputs)
        if water is not None and water.supply is not None:
            # A discrete flow has no divergence but that of its wells and its recharge.
            inputs.pop("div_velocity", None)
            self._interior_matrix = space.matrix(skew_form, inputs | self.test_inputs)
            add_diagonal(space, water.supply / 2, self._interior_matrix)
            self._mix_at_sinks(water)
        else:
            self._interior_matrix = self._interior_values(inputs | self.test_inputs)
        self._interior_losses = {}
        if "reaction" in inputs:
            self.growth = max(0.0, *space.comm.allgather(-self._interior["reaction"].range[0]))
            self._interior_losses["reaction"] = space.vector(load, {"density": inputs["reaction"]})

    def _mix_at_sinks(self, water: Water) -> None:
        """Streamlines of every concentration meet at a pumping well, which no mesh resolves."""
        space, mover, near = self._space, self.flow or self.given, self.edges.sinks()
        if self._upwinding is None or mover is None or not any_rank(space.comm, near.any()):
            return
        for _ in range(_RINGS):
            cells = space.cells[near[space.unknowns].any(axis=1)]
            near = (
                space.exchange.sum(
                    space.accumulate(space.unknowns[cells], np.ones(cells.size * space.element.dim))
                )
                > 0
            )
        mover.gradients.add_mixing(water.velocity, cells, self._interior_matrix)

    def _stabilise(self, supg: Upwinding, inputs: dict[str, Array]) -> None:
        """Set the test function, and add what the strong form needs to the inputs."""
        count = len(self._interior["diffusivity"].points)
        given = {role: inputs[role] for role in ("velocity", "diffusivity")}
        full = [np.broadcast_to(a, (*a.shape[:-1], count)) for a in given.values()]
        upwinding = supg.parameter(full[0], full[1], always=self._advection == "supg")
        if self.water is not None and self.water.supply is not None:
            upwinding *= supg.caution(full[0])
        if not any_rank(self._space.comm, upwinding.any()):
            return
        self.test_inputs = {"velocity": inputs["velocity"], "upwinding": upwinding.view(PerCell)}
        for role, values in given.items():
            if not isinstance(values, Uniform):
                inputs[f"div_{role}"] = supg.divergence(values)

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
