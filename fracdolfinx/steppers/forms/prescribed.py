"""Functions and Constants that follow the time."""

from dataclasses import replace

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx.coefficients.scope import Scope
from fracdolfinx.core.errors import InputError, describe_point
from fracdolfinx.core.parallel import together
from fracdolfinx.fem.unknowns import GhostScatter, node_points
from fracdolfinx.steppers.forms.terms import common_value, in_all_cells, is_uniform
from fracdolfinx.temporal.derivatives import Coefficient


class Prescribed:
    """Sets one Function or Constant to a coefficient's value at a time. Collective."""

    def __init__(
        self, target: fem.Function | fem.Constant, value: Coefficient, scope: Scope, name: str = ""
    ) -> None:
        mesh: Mesh = scope.domain.mesh
        self._target, self._comm = target, mesh.comm
        is_function = isinstance(target, fem.Function)
        self.name = name or (
            f"prescribed '{target.name}'" if is_function else "a prescribed Constant"
        )
        self.field = scope.field(self.name, value, [target.ufl_shape])
        self._is_nodal = is_function and _has_nodes(target.function_space)
        if is_function:
            V = target.function_space
            self._exchange, self._points = (
                GhostScatter(V),
                (
                    node_points(V)[0]
                    if self._is_nodal
                    else in_all_cells(mesh, V.element.interpolation_points)
                ),
            )
        else:
            self._points = in_all_cells(mesh, np.full((1, mesh.topology.dim), 0.23))
            if is_uniform(value, self.field):
                self._points = replace(self._points, cells=self._points.cells[:1])
        self._evaluate = self.field.bind(self._points)

    def update(self, t: float) -> None:
        """Take the value at time t."""
        target, points = self._target, self._points
        with together(self._comm):
            values = np.broadcast_to(self._evaluate(t), (*target.ufl_shape, len(points)))
            rows = values.reshape(int(np.prod(target.ufl_shape)), len(points))
            if not (finite := np.isfinite(rows).all(axis=0)).all():
                x = points.x[: points.mesh.topology.dim, np.argmin(finite)]
                raise InputError(f"{self.name} is not finite at x = {describe_point(x)}, t = {t:g}")
        if isinstance(target, fem.Function):
            if self._is_nodal:
                target.x.array.reshape(-1, len(rows))[:] = rows.T
            else:
                target.interpolate(lambda x: np.array(rows), points.cells)
            self._exchange.to_ghosts(target.x.array)
            return
        common = [common_value(self._comm, row) for row in rows]
        if None in common:
            raise InputError(f"{self.name} varies in space; use a fem.Function for it")
        target.value = np.array(common).reshape(target.ufl_shape)


def _has_nodes(V: fem.FunctionSpace) -> bool:
    """Whether the unknowns are the values at the interpolation points, node by node."""
    element = V.ufl_element()
    if len(V.component()) or element.is_quadrature or element.is_symmetric:
        return False
    plain = element.element_family == basix.ElementFamily.P and V.element.interpolation_ident
    return plain and not V.element.needs_dof_transformations
