"""The discrete forms of `Dt`: weight × increment + history, with both parts as inputs of F.

No number of a step reaches the compiler, so F compiles once.
"""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import analysis
from ufl.core.expr import Expr

from fracdolfinx.coefficients.quantities import Quantity, Samples, extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import global_range, together
from fracdolfinx.history.engine import Sampler
from fracdolfinx.mesh.points import Points, tabulate
from fracdolfinx.schemes.memory import Memory, MemoryPlan
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder
from fracdolfinx.temporal.grid import Step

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


def is_uniform(value: Any, quantity: Quantity) -> bool:
    """Whether a coefficient is certain to be the same at all points."""
    if not isinstance(value, Expr):
        return quantity.field.uniform
    varying = (ufl.classes.Coefficient, ufl.classes.GeometricQuantity)
    return not any(analysis.extract_type(value, kind) for kind in varying)


class Term:
    """One derivative with its order and weight at some points. Every method is collective.

    Attributes:
        derivative: None for ∂/∂t.
        samples: Its quantities by role.
    """

    def __init__(
        self, derivative: Derivative | None, quantities: dict[str, Quantity], points: Points
    ) -> None:
        self.derivative, self._comm = derivative, points.mesh.comm
        self.samples = {role: Samples(quantity, points) for role, quantity in quantities.items()}

    def coefficients(self, t: float) -> dict[str, Any]:
        """The "order" and the "weight" at time t."""
        with together(self._comm):
            values = {role: samples.at(t) for role, samples in self.samples.items()}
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

    def update(self, memory: Memory, index: int, step: Step) -> None:
        """Fill F's inputs for the step that `memory`, whose term `index` this is, has begun."""
        raise NotImplementedError

    def _parts(
        self, memory: Memory, index: int, values: dict[str, Any], sampler: Sampler | None = None
    ) -> tuple[Any, Any]:
        if self.derivative is None:
            return memory.rate(sampler)
        weight, history = memory.derivative(index, values["order"], sampler)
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
        super().__init__(derivative, quantities, in_all_cells(V.mesh, inside))
        self._weight, self._history = fem.Constant(V.mesh, 0.0), fem.Function(V)
        self.refusals: dict[str, str] = {}

    def of(self, increment: fem.Function) -> Expr:
        """D u."""
        return self._weight * increment + self._history

    def coefficients(self, t: float) -> dict[str, Any]:
        """See `Term.coefficients`."""
        values = super().coefficients(t)
        for role, samples in self.samples.items():
            if not samples.quantity.field.uniform:
                values[role] = common_value(self._comm, values[role])
                if values[role] is None:
                    raise InputError(self.refusals[role])
        return values

    def update(self, memory: Memory, index: int, step: Step) -> None:
        """See `Term.update`."""
        parts = self._parts(memory, index, self.coefficients(step.t))
        self._weight.value, self._history.x.array[:] = parts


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
        self._points = in_all_cells(mesh, rule[0])
        super().__init__(derivative, quantities, self._points)
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=rule[0], weights=rule[1])
        self._weight = fem.Function(fem.functionspace(mesh, element))
        blocked = basix.ufl.blocked_element(element, shape) if shape else element
        self.space = fem.functionspace(mesh, blocked)
        self._history = fem.Function(self.space)
        self._width = int(np.prod(shape))
        self._places = self.space.dofmap.list.ravel()
        self._weight_places = self._weight.function_space.dofmap.list.ravel()


class SampledTerm(_QuadratureTerm):
    """An order that varies in space, for components of u: the past stays at the unknowns."""

    def __init__(
        self,
        derivative: Derivative | None,
        quantities: dict[str, Quantity],
        rule: Rule,
        shape: tuple[int, ...],
        components: list[fem.FunctionSpace],
    ) -> None:
        super().__init__(derivative, quantities, components[0].mesh, rule, shape)
        self._samplers = [
            Sampler(V.dofmap.list, tabulate(V.element.basix_element, rule[0])[0].T.copy())
            for V in components
        ]

    def of(self, increment: Expr) -> Expr:
        """The derivative of the components that have this increment."""
        return self._weight * increment + self._history

    def update(self, memory: Memory, index: int, step: Step) -> None:
        """See `Term.update`."""
        values, columns = self.coefficients(step.t), self._history.x.array.reshape(-1, self._width)
        for i, sampler in enumerate(self._samplers):
            weight, columns[self._places, i] = self._parts(memory, index, values, sampler)
        self._weight.x.array[self._weight_places] = weight


class PointTerm(_QuadratureTerm):
    """Any expression g(u, ∇u, x, t), with a past of its own at every quadrature point.

    Attributes:
        memory: That past, after `start`.
        previous: g at the last accepted step.
    """

    def __init__(
        self,
        derivative: Derivative | None,
        quantities: dict[str, Quantity],
        mesh: Mesh,
        rule: Rule,
        operand: Expr,
    ) -> None:
        super().__init__(derivative, quantities, mesh, rule, operand.ufl_shape)
        self._operand, self._compiled = operand, self._points.compile(operand)
        self.previous = fem.Function(self.space)

    def of(self) -> Expr:
        """D g."""
        return self._weight * (self._operand - self.previous) + self._history

    def start(self, plan: MemoryPlan) -> None:
        """Take the present value of g as the initial one."""
        self.previous.x.array[:] = self._present()
        terms = [self.derivative] if self.derivative else []
        self.memory = Memory(replace(plan, terms=terms), self.previous.x.array)

    def update(self, memory: Memory, index: int, step: Step) -> None:
        """See `Term.update`. The memory of the unknowns is not needed."""
        self.memory.begin(step)
        values = {
            role: self._by_unknown(value) if isinstance(value, np.ndarray) else value
            for role, value in self.coefficients(step.t).items()
        }
        weight, self._history.x.array[:] = self._parts(self.memory, 0, values)
        if np.ndim(weight):
            weight = weight[:: self._width][self._places]
        self._weight.x.array[self._weight_places] = weight

    def accept(self) -> None:
        """End the step with the present value of g."""
        present = self._present()
        self.memory.accept(present - self.previous.x.array)
        self.previous.x.array[:] = present

    def _present(self) -> Array:
        return self._by_unknown(self._compiled().reshape(self._width, len(self._places)))

    def _by_unknown(self, values: Array) -> Array:
        columns = np.empty((len(self._places), self._width))
        columns[self._places] = np.atleast_2d(values).T
        return columns.ravel()
