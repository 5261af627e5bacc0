"""Steps of `Diffusion` with the fractional Laplacian, with ELLAM advection, or with both."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracdolfinx.coefficients.expressions import constant
from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.hashes import Identity, digest
from fracdolfinx.core.parallel import any_rank, global_range, machine_count, together
from fracdolfinx.core.resources import require_memory
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.lattice import Lattice, find_lattice
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.boundaries import Dirichlet, assign_facets
from fracdolfinx.operators.ellam.characteristics import Characteristics
from fracdolfinx.operators.laplacian.solver import NonlocalSolver
from fracdolfinx.operators.laplacian.term import FractionalLaplacian, require_order
from fracdolfinx.operators.laplacian.toeplitz import FractionalStiffness
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.ellam import PathTerms
from fracdolfinx.steppers.diffusion.equation import StepEquation
from fracdolfinx.steppers.diffusion.stepper import DiffusionStepper
from fracdolfinx.steppers.fingerprints import FieldSums
from fracdolfinx.temporal.grid import Step, TimeGrid, sample_times

_ZERO_OUTSIDE = "{} needs u = 0 on the whole boundary and outside it, but {}"


def box_steppers(
    model: Diffusion, grid: TimeGrid, method: Method, adaptive: bool, events: Sequence[float]
) -> Callable[[], "BoxStepper"]:
    """A maker of steppers, once everything unsupported has been refused. Collective."""
    purpose = "advection 'ellam'"
    if method.advection == "ellam":
        _require_ellam(model, method)
    if model.fractional_laplacian is not None:
        purpose = "the fractional Laplacian"
        _require_fractional(model, method)
        if method.advection != "ellam":
            method = replace(method, advection="galerkin")
    space = Space.of(model.domain, model.degree)
    lattice = find_lattice(model.domain, space.V, purpose)
    _require_memory(lattice, method)
    for label, condition, facets in assign_facets(model.domain, model.boundary):
        if isinstance(condition, Dirichlet) or not any_rank(space.comm, len(facets) > 0):
            continue
        if condition is not None:
            cause = f"{label} is a {type(condition).__name__} condition"
            raise InputError(_ZERO_OUTSIDE.format(purpose, cause))
        if model.fractional_laplacian is None:
            cause = "part of it has no condition; set the value 0 on 'all'"
            raise InputError(_ZERO_OUTSIDE.format(purpose, cause))
        # The operator's definition already says what happens where no condition is given.
        model = replace(model, boundary={**model.boundary, "all": Dirichlet(0.0)})
    return partial(
        BoxStepper, Discretisation(model, grid, method, adaptive, events), lattice, purpose
    )


def _require_ellam(model: Diffusion, method: Method) -> None:
    if model.terms:
        raise InputError(
            "advection 'ellam' does not support a memory term, whose history stays in place "
            "while ELLAM moves with the flow; use advection 'galerkin'"
        )
    if method.scheme != "l1":
        raise InputError(
            f"advection 'ellam' takes backward Euler steps, so it does not support scheme "
            f"'{method.scheme}'; use scheme 'l1', or advection 'galerkin'"
        )


def _require_fractional(model: Diffusion, method: Method) -> None:
    if method.advection == "supg":
        raise InputError(
            "advection 'supg' does not support the fractional Laplacian; use 'ellam' or 'galerkin'"
        )
    if model.is_manufactured:
        raise InputError(
            "source 'manufactured' cannot be derived for the fractional Laplacian; give the source"
        )


def _require_memory(lattice: Lattice, method: Method) -> None:
    nodes, dim, comm = math.prod(lattice.shape), len(lattice.cells), lattice.comm
    transforms = comm.size * (100 + 24 * 2**dim)
    traceback = 24 * 4**dim if method.advection == "ellam" else 0
    what = f"a lattice of {nodes:.3g} nodes, held by each of {comm.size} ranks,"
    advice = "lower mesh.cells, or use fewer ranks"
    require_memory(nodes * (transforms + traceback), what, advice, machine_count(comm))


class Jumps:
    """The term ν (−Δ)^{α/2} u of a problem. Building it and `weight_at` are collective."""

    def __init__(
        self, problem: Discretisation, term: FractionalLaplacian, lattice: Lattice
    ) -> None:
        model, times = problem.model, sample_times(problem.grid)
        name = "fractional_laplacian.order"
        self.order = require_order(constant(name, term.order, model.parameters))
        name = "fractional_laplacian.weight"
        self.weight = Quantity(name, model.scope(times[0]).field(name, term.weight), low=0.0)
        self._samples, self._comm = Samples(self.weight, problem.space.nodes), lattice.comm
        for t in times:
            self.weight_at(t)
        self.stiffness = FractionalStiffness(lattice, self.order)
        #: escape @ u is the rate at which jumps carry u out of the domain, for ν = 1.
        self.escape = self.stiffness.apply(np.ones(problem.space.owned))

    def weight_at(self, t: float) -> float:
        """ν at time t."""
        if self.weight.field.uniform:
            return float(self._samples.at(t))
        with together(self._comm):
            self._samples.at(t)
        least, greatest = global_range(self._comm, self._samples.range)
        if greatest - least > 1e-12 * greatest:
            raise InputError(
                f"{self.weight.name} ranges from {least:g} to {greatest:g} over the domain at "
                f"t = {t:g}; it may vary in time but not in space"
            )
        return greatest


class NonlocalEquation(StepEquation):
    """The equation of a step with ν H state added."""

    is_local = False

    def __init__(self, problem: Discretisation, jumps: Jumps) -> None:
        super().__init__(problem)
        self._jumps, self._weight = jumps, 0.0
        try:
            self._solver = NonlocalSolver(self.system, jumps.stiffness, problem.method.solver)
        except InputError:
            self.close()
            raise
        self.system.solver.close()
        self.system.solver = self._solver

    def residual(self, increment: Array, slack: float | None) -> Array:
        """See `StepEquation.residual`."""
        residual, owned = super().residual(increment, slack), self.space.owned
        self._weight = self._jumps.weight_at(self.t)
        self._solver.weight = self.blend * self._weight
        residual[:owned] -= self._weight * self._jumps.stiffness.apply(
            self.state(increment)[:owned]
        )
        return residual

    def rates(self, increment: Array) -> dict[str, float]:
        """See `StepEquation.rates`."""
        escaping = self._jumps.escape.dot(self.state(increment)[: self.space.owned])
        return super().rates(increment) | {"jumps": -self._weight * escaping}


class BoxStepper(DiffusionStepper):
    """The `Stepper` on a uniform box with u = 0 outside it.

    Under ELLAM a step first carries u along the characteristics, and the equation without
    advection then starts from there.
    """

    def __init__(self, problem: Discretisation, lattice: Lattice, purpose: str) -> None:
        self.problem, self.space, self._purpose = problem, problem.space, purpose
        fixed = problem.transport.fixed
        if any_rank(lattice.comm, np.sum(fixed < self.space.owned) > len(lattice.boundary)):
            raise InputError(f"{purpose} does not support a boundary that runs inside the mesh")
        for t in sample_times(problem.grid):
            self._require_zero_boundary(t)
        term = problem.model.fractional_laplacian
        self._jumps = None if term is None else Jumps(problem, term, lattice)
        self._characteristics = None
        if problem.method.advection == "ellam" and "velocity" in problem.quantities:
            self._characteristics = self._make_characteristics(lattice)
            self._paths = PathTerms(problem, self._characteristics, self._storage)
        super().__init__(problem)
        if self._jumps is not None:
            self.totals["jumps"] = 0.0

    def make_equation(self) -> StepEquation:
        """See `DiffusionStepper.make_equation`."""
        if self._jumps is None:
            return super().make_equation()
        return NonlocalEquation(self.problem, self._jumps)

    def substeps(self, step: Step) -> int:
        """See `DiffusionStepper.substeps`."""
        return 1 if self._characteristics is None else self._paths.substeps(step)

    def attempt(self, step: Step) -> None:
        """See `Stepper.attempt`."""
        self._require_zero_boundary(step.t)
        if self._characteristics is None:
            super().attempt(step)
            return
        old, owned = self.previous, self.space.owned
        carried = np.zeros_like(old)
        start = self.problem.grid.start + step.before
        if (supply := self._paths.half_supply(step)) is None:
            carried[:owned] = self._characteristics.carry(old[:owned], start, step.t)
        else:
            carried[:owned] = (
                self._characteristics.carry(old[:owned] + supply, start, step.t) - supply
            )
        self.previous = self.space.exchange.to_ghosts(carried)
        self._carried_in = self._storage * self.space.node_volumes.dot(carried - old)
        try:
            super().attempt(step)
        finally:
            self.previous = old

    def accept(self) -> None:
        """See `Stepper.accept`."""
        super().accept()
        if self._characteristics is not None:
            self.totals["storage"] += self._carried_in
            self.totals["boundary"] += self._carried_in

    def identity(self) -> Identity:
        """See `Stepper.identity`."""
        identity = super().identity()
        if self._jumps is not None:
            weight, times = self._jumps.weight, sample_times(self.problem.grid)
            identity["fractional_laplacian.order"] = repr(self._jumps.order)
            identity[weight.name] = FieldSums(self.space.mesh)(weight.field, times)
            identity[f"{weight.name} (formula)"] = digest(weight.field.formula().encode())
        return identity

    def _require_zero_boundary(self, t: float) -> None:
        transport, values = self.problem.transport, np.zeros(self.space.size)
        with together(self.space.comm):
            transport.set_fixed(t, values)
            if (given := values[transport.fixed]).any():
                cause = f"a boundary value is {given[np.argmax(np.abs(given))]:g} at t = {t:g}"
                raise InputError(_ZERO_OUTSIDE.format(self._purpose, cause))

    def _make_characteristics(self, lattice: Lattice) -> Characteristics:
        """Those of V = v/s, along which s u_t + ∇·(v u) = 0 carries u."""
        space, grid, quantities = self.space, self.problem.grid, self.problem.quantities
        storage, velocity = quantities["storage"], quantities["velocity"]
        fixed = storage.field.uniform and storage.field.steady
        self._storage = float(Samples(storage, space.nodes).at(grid.start)) if fixed else 0.0
        if not self._storage > 0:
            raise InputError(
                "advection 'ellam' needs a storage that is one positive number; "
                "for any other, use advection 'galerkin'"
            )
        broken = velocity.field.broken
        samples = Samples(velocity, space.points(space.element.points) if broken else space.nodes)

        def total(values: Array) -> Array:
            return space.exchange.sum(space.accumulate(space.unknowns, values))

        def at_nodes(t: float) -> Array:
            with together(space.comm):
                samples.at(t)
            values = samples.full()
            if broken:
                values = np.array([total(v) for v in values]) / total(np.ones(values.shape[1]))
            return values[:, : space.owned] / self._storage

        tracking = self.problem.method.tracking
        characteristics = Characteristics(lattice, at_nodes, velocity.field.steady, tracking)
        longest = grid.step(1 + int(np.argmax(grid.widths)))
        characteristics.require_step(longest.width, longest.t)
        return characteristics
