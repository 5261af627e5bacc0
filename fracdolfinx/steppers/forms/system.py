"""The nonlinear system of a step, as Newton's method sees it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.mesh.jit import compile_form
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.steppers.forms.components import Components, at_stages
from fracdolfinx.steppers.forms.lowering import StepForm
from fracdolfinx.steppers.forms.solving.fields import FieldSolver
from fracdolfinx.temporal.grid import Step


class StepSystem:
    """F at the end of the step, for a one-stage scheme. Every method is collective.

    Attributes:
        u, increment: The arrays that the residual reads.
        components: Of those arrays.
        fixed: Their entries that Dirichlet conditions set.
        is_linear: The Jacobian does not depend on u.
        is_scalar: It has one value for each node.
    """

    def __init__(self, problem: VariationalProblem, form: StepForm, stages: int = 1) -> None:
        self._problem, self._form, self._bcs = problem, form, list(problem.bcs or ())
        self.u, self.increment = problem.u.x.array, form.increment.x.array
        self.components = Components(problem.u.function_space, stages)
        fixed = np.concatenate([np.empty(0, int), *(bc.dof_indices()[0] for bc in self._bcs)])
        self.fixed = at_stages(fixed, stages)
        self.is_scalar = stages == 1 and not problem.u.ufl_shape
        self._compile()

    def _compile(self) -> None:
        form = self._form
        derivative = form.jacobian()
        self._residual, self._jacobian = compile_form(form.residual), compile_form(derivative)
        self._read = inputs_of(derivative)
        self.is_linear = {self._problem.u, form.increment}.isdisjoint(self._read)

    @property
    def path(self) -> str:
        """How a step gets its matrix."""
        return "assembly"

    def pose(self, step: Step, set_time: Callable[[float], None], previous: Array) -> None:
        """Fill F's inputs for the step that the terms' memories have begun."""
        set_time(step.t)
        for term in self._form.terms:
            term.load(*term.parts(step.t))

    def boundary_increments(self, previous: Array) -> Array:
        """What the Dirichlet conditions add to `previous`, and 0 elsewhere."""
        increments = np.zeros(len(previous))
        for bc in self._bcs:
            bc.set(increments, previous)
        return increments

    def residual(self) -> Array:
        """This rank's share."""
        residual = np.zeros(len(self._problem.u.x.array))
        fem.assemble_vector(residual, self._residual)
        return residual

    def load_sizes(self) -> Array:
        """For each owned row, the size of known terms whose rounding Newton's method cannot see."""
        return np.zeros(self.components.exchange.owned)

    def inputs(self) -> list[Array]:
        """All that the Jacobian depends on, if the system is linear."""
        return [values_of(item) for item in self._read]

    def create_matrix(self) -> PETSc.Mat:
        """With room for the Jacobian."""
        return petsc.create_matrix(self._jacobian, "aij")

    def assemble_matrix(self, matrix: PETSc.Mat) -> None:
        """The Jacobian, with empty rows and columns at the fixed unknowns."""
        self._assemble(matrix, self._jacobian)

    def _assemble(self, matrix: PETSc.Mat, form: fem.Form) -> None:
        matrix.zeroEntries()
        bcs = [getattr(bc, "homogeneous", bc) for bc in self._bcs]
        petsc.assemble_matrix(matrix, form, bcs, diag=0.0)
        matrix.assemble()

    def make_solver(self, matrix: PETSc.Mat, options: Mapping[str, Any]) -> Any:
        """A `FieldSolver` for the Jacobian, or what acts as one."""
        return FieldSolver(matrix, self._problem, options)

    def accept(self) -> None:
        """End the step for the terms that have a past of their own."""
        for term in self._form.own_past:
            term.accept(term.change(self.increment))

    def close(self) -> None:
        """Free the PETSc objects."""


def inputs_of(form: ufl.Form) -> list[Any]:
    """Its Functions and Constants."""
    return [*form.coefficients(), *form.constants()]


def values_of(item: fem.Function | fem.Constant) -> Array:
    """The array that a form reads."""
    return item.x.array if isinstance(item, fem.Function) else item.value
