"""The discrete forms of `Dt`: weight × increment + history, with both parts as inputs of F.

No number of a step reaches the compiler, so F compiles once.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import analysis, expand_derivatives
from ufl.core.expr import Expr

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.coefficients.quantities import Quantity, Samples, extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import global_range, together
from fracdolfinx.history.engine import Sampler
from fracdolfinx.mesh.points import Points, tabulate
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.schemes.plan import MemoryPlan
from fracdolfinx.schemes.stage_memory import Stage, make_memory
from fracdolfinx.steppers.boundary_jumps import as_if_of_order
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder

# Reference points and weights.
Rule = tuple[Array, Array]


def in_all_cells(mesh: Mesh, reference: Array) -> Points:
    """Reference points in every cell of this rank, ghosts included."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    return Points(mesh, np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32), reference)


def common_value(comm: MPI.Comm, values: Any) -> float | None:
    """The value that all points on all ranks have, up to rounding; or None."""
    least, greatest = global_range(comm, extremes(np.ravel(values)))
    return greatest if greatest - least <= 1e-13 * max(abs(least), abs(greatest)) else None


def is_uniform(value: Any, field: Field) -> bool:
    """Whether a coefficient is certain to be the same at all points."""
    if not isinstance(value, Expr):
        return field.uniform
    varying = (ufl.classes.Coefficient, ufl.classes.GeometricQuantity)
    return not any(analysis.extract_type(value, kind) for kind in varying)


class Term:
    """One derivative with its order and weight at some points. Every method is collective.

    Attributes:
        derivative: None for ∂/∂t.
        name: As it was first written.
        quantities: Its order and its weight, by role.
        weight, history: F's inputs.
        coupling: The weight on another stage, for the Jacobian.
        memory, index: Its past, and its number among the terms of that.
        instant_order: In the instant of a Dirichlet jump, it is weighed as if of this order.
    """

    weight: Any
    coupling: Any
    history: fem.Function
    memory: Any
    name, index = "", 0
    instant_order = 1.0

    def __init__(
        self, derivative: Derivative | None, quantities: dict[str, Quantity], points: Points
    ) -> None:
        self.derivative, self._comm = derivative, points.mesh.comm
        self.quantities, self._points = quantities, points

    @cached_property
    def samples(self) -> dict[str, Samples]:
        """The quantities at its points."""
        return {role: Samples(quantity, self._points) for role, quantity in self.quantities.items()}

    def coefficients(self, t: float) -> dict[str, Any]:
        """The "order" and the "weight" at time t."""
        by_role = self.samples
        with together(self._comm):
            values = {role: samples.at(t) for role, samples in by_role.items()}
        if self.derivative and isinstance(self.derivative.order, DistributedOrder):
            values["order"] = self.derivative.order.mixture
        return values

    def orders(self, t: float) -> tuple[float, float]:
        """The range of the order at time t."""
        if self.derivative is None:
            return 1.0, 1.0
        if isinstance(self.derivative.order, DistributedOrder):
            return self.derivative.order.bounds
        return global_range(self._comm, extremes(np.ravel(self.coefficients(t)["order"])))

    def parts(self, t: float, stage: int | None = None) -> tuple[Any, Array]:
        """Its weight and its history in the step that the memory has begun, as `load` takes them.

        At a `stage`, the weight has a row for each stage.
        """
        raise NotImplementedError

    def load(self, weight: Any, history: Array) -> None:
        """Fill F's inputs."""
        self._fill(self.weight, weight)
        self.history.x.array[:] = history

    def couple(self, weight: Any) -> None:
        """Set the weight on another stage."""
        self._fill(self.coupling, weight)

    def _fill(self, target: Any, weight: Any) -> None:
        target.value = weight

    def spread(self, weight: Any) -> Any:
        """A weight for each value of the history."""
        return weight

    def change(self, increment: Array) -> Array:
        """What its argument gains in the step, like the history. u has that increment already."""
        return increment

    def direction(self, trial: ufl.Argument, twins: Mapping[Any, Any]) -> Expr:
        """What the history gains when u changes by `trial` at the stage that the twins hold."""
        return self.coupling * trial

    def _parts(
        self, stage: int | None, values: dict[str, Any], sampler: Sampler | None = None
    ) -> tuple[Any, Any]:
        memory: Any = self.memory if stage is None else Stage(self.memory, stage)
        with together(self._comm) if self.memory.plan.second_order else nullcontext():
            if self.derivative is None:
                weight, history = memory.rate(sampler)
            else:
                weight, history = memory.derivative(self.index, values["order"], sampler)
        if stage is not None and weight.ndim == 1 and not isinstance(self, UniformTerm):
            weight = weight[:, None]
        if stage is not None and self.memory.step.instant:
            order = values.get("order", 1.0)
            if self.derivative and isinstance(self.derivative.order, DistributedOrder):
                order = self.derivative.order.bounds[1]
            node = self.memory.plan.scheme.nodes[stage]
            weight = weight * as_if_of_order(self.instant_order, order, node)
        if self.derivative is None:
            return weight, history
        return weight * values["weight"], history * values["weight"]


class UniformTerm(Term):
    """An order that is the same everywhere: D u is a function of u's space, and D L u = L D u.

    Attributes:
        refusals: By role, the message if the coefficient turns out to vary in space.
    """

    def __init__(
        self, derivative: Derivative | None, quantities: dict[str, Quantity], V: fem.FunctionSpace
    ) -> None:
        inside = basix.make_quadrature(V.mesh.basix_cell(), 2)[0]
        points = in_all_cells(V.mesh, inside)
        if all(is_uniform(getattr(derivative, role), q.field) for role, q in quantities.items()):
            points = replace(points, cells=points.cells[:1])
        super().__init__(derivative, quantities, points)
        self.weight, self.history = fem.Constant(V.mesh, 0.0), fem.Function(V)
        self.coupling = fem.Constant(V.mesh, 0.0)
        self.refusals: dict[str, str] = {}

    def of(self, increment: fem.Function) -> Expr:
        """D u."""
        return self.weight * increment + self.history

    def coefficients(self, t: float) -> dict[str, Any]:
        """See `Term.coefficients`."""
        values = super().coefficients(t)
        for role, samples in self.samples.items():
            if not samples.quantity.field.uniform:
                values[role] = common_value(self._comm, values[role])
                if values[role] is None:
                    raise InputError(self.refusals[role])
        return values

    def parts(self, t: float, stage: int | None = None) -> tuple[Any, Array]:
        return self._parts(stage, self.coefficients(t))


class _QuadratureTerm(Term):
    """The weight and the history are given at the points of a quadrature rule."""

    def __init__(
        self,
        derivative: Derivative | None,
        quantities: dict[str, Quantity],
        mesh: Mesh,
        rule: Rule,
        shape: tuple[int, ...],
    ) -> None:
        super().__init__(derivative, quantities, in_all_cells(mesh, rule[0]))
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=rule[0], weights=rule[1])
        self.weight = fem.Function(fem.functionspace(mesh, element))
        blocked = basix.ufl.blocked_element(element, shape) if shape else element
        self.space = fem.functionspace(mesh, blocked)
        self.history = fem.Function(self.space)
        self._width = int(np.prod(shape))
        self._places = self.space.dofmap.list.ravel()
        self._weight_places = self.weight.function_space.dofmap.list.ravel()

    @cached_property
    def coupling(self) -> fem.Function:  # type: ignore[override]
        return fem.Function(self.weight.function_space)

    def _fill(self, target: Any, weight: Any) -> None:
        target.x.array[self._weight_places] = weight

    def spread(self, weight: Any) -> Any:
        return self._by_unknown(np.broadcast_to(weight, len(self._places)))

    def _by_unknown(self, values: Array) -> Array:
        columns = np.empty((len(self._places), self._width))
        columns[self._places] = np.atleast_2d(values).T
        return columns.ravel()


class SampledTerm(_QuadratureTerm):
    """An order that varies in space, for components of u: the past stays at the unknowns.

    Attributes:
        spaces: Those of the components.
    """

    def __init__(
        self,
        derivative: Derivative | None,
        quantities: dict[str, Quantity],
        rule: Rule,
        select: Callable[[Expr], Expr],
        shape: tuple[int, ...],
        components: list[fem.FunctionSpace],
    ) -> None:
        super().__init__(derivative, quantities, components[0].mesh, rule, shape)
        self._select, self.spaces = select, components
        self._samplers = [
            Sampler(V.dofmap.list, tabulate(V.element.basix_element, rule[0])[0].T.copy())
            for V in components
        ]

    def of(self, increment: fem.Function) -> Expr:
        """The derivative of the components that it selects."""
        return self.weight * self._select(increment) + self.history

    def parts(self, t: float, stage: int | None = None) -> tuple[Any, Array]:
        values, columns = self.coefficients(t), np.empty((len(self._places), self._width))
        for i, sampler in enumerate(self._samplers):
            weight, columns[self._places, i] = self._parts(stage, values, sampler)
        return weight, columns.ravel()

    def change(self, increment: Array) -> Array:
        return self._by_unknown(np.array([sampler(increment) for sampler in self._samplers]))

    def direction(self, trial: ufl.Argument, twins: Mapping[Any, Any]) -> Expr:
        return self.coupling * self._select(trial)


class PointTerm(_QuadratureTerm):
    """Any expression g(u, ∇u, x, t), with a past of its own at every quadrature point.

    Attributes:
        previous: g at the last accepted step.
    """

    def __init__(
        self,
        derivative: Derivative | None,
        quantities: dict[str, Quantity],
        u: fem.Function,
        rule: Rule,
        operand: Expr,
    ) -> None:
        super().__init__(derivative, quantities, u.function_space.mesh, rule, operand.ufl_shape)
        self._u = u
        self._operand, self._compiled = operand, self._points.compile(operand)
        self.previous = fem.Function(self.space)

    def of(self) -> Expr:
        """D g."""
        return self.weight * (self._operand - self.previous) + self.history

    def start(
        self, plan: MemoryPlan, problem: VariationalProblem, rate: fem.Function | None
    ) -> None:
        """Take the present value of g as the initial one, where u has this rate."""
        self.previous.x.array[:] = self._at_points(self._compiled)
        plan, slope = replace(plan, terms=[self.derivative] if self.derivative else []), None
        if rate is not None:
            slope = self._at_points(self._points.compile(self._slope(problem, rate)))
        self.memory = make_memory(plan, self.previous.x.array, slope)

    def reads(self, inputs: Iterable[Any]) -> bool:
        """Whether g depends on any of these Functions and Constants."""
        own = [
            *analysis.extract_coefficients(self._operand),
            *analysis.extract_constants(self._operand),
        ]
        return not set(own).isdisjoint(inputs)

    def _slope(self, problem: VariationalProblem, rate: fem.Function) -> Expr:
        """dg/dt. A term of first order makes no use of it."""
        slope = ufl.derivative(self._operand, problem.u, rate)
        if problem.time is not None:
            time = ufl.variable(problem.time)
            slope += ufl.diff(ufl.replace(self._operand, {problem.time: time}), time)
        return expand_derivatives(slope)

    def parts(self, t: float, stage: int | None = None) -> tuple[Any, Array]:
        values = {
            role: self._by_unknown(value) if isinstance(value, np.ndarray) else value
            for role, value in self.coefficients(t).items()
        }
        weight, history = self._parts(stage, values)
        if np.shape(weight)[-1:] == self.previous.x.array.shape:
            weight = weight[..., :: self._width][..., self._places]
        return weight, history

    def change(self, increment: Array) -> Array:
        return self._at_points(self._compiled) - self.previous.x.array

    def direction(self, trial: ufl.Argument, twins: Mapping[Any, Any]) -> Expr:
        other = ufl.replace(self._operand, twins)
        return self.coupling * expand_derivatives(ufl.derivative(other, twins[self._u], trial))

    def accept(self, change: Array) -> None:
        """End the step in which g has gained this much, with u at its end."""
        self.memory.accept(change)
        self.previous.x.array[:] = self._at_points(self._compiled)

    def _at_points(self, compiled: Callable[[], Array]) -> Array:
        return self._by_unknown(compiled().reshape(self._width, len(self._places)))
