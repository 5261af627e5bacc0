"""Sets of points inside cells, at which coefficients are evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.mesh.jit import compile_expression
from fracdolfinx.mesh.state import cell_nodes


@dataclass(frozen=True, eq=False)
class Points:
    """The same reference points in each of some cells, or a selection from them.

    Attributes:
        mesh: The mesh.
        cells: The cells.
        reference: Reference coordinates, shape (points per cell, dim).
        pick: Positions in the cell-by-cell list of all those points, if only some are meant.
        known_x: The coordinates, where they are known already.
    """

    mesh: Mesh
    cells: Indices
    reference: Array
    pick: NDArray[np.intp] | None = None
    known_x: Array | None = None

    @classmethod
    def scattered(
        cls, mesh: Mesh, cells: Indices, reference: Array, which: NDArray[np.integer]
    ) -> "Points":
        """Point i is reference[which[i]] in cells[i]."""
        distinct, position = np.unique(cells, return_inverse=True)
        return cls(mesh, distinct.astype(np.int32), reference, position * len(reference) + which)

    def __len__(self) -> int:
        return len(self.cells) * len(self.reference) if self.pick is None else len(self.pick)

    @cached_property
    def x(self) -> Array:
        """Coordinates in DOLFINx's convention, shape (3, points). Read-only."""
        x = self.known_x
        if x is None:
            shape_functions = np.ascontiguousarray(self._geometry_basis(0)[0].T)
            nodes, dim = cell_nodes(self.mesh).take(self.cells, axis=0), self.mesh.topology.dim
            x = np.empty((3, len(nodes), len(self.reference)))
            for axis in range(dim):
                np.matmul(self.mesh.geometry.x[:, axis][nodes], shape_functions, out=x[axis])
            x[dim:] = 0.0
            x = x.reshape(3, -1)
            x = x if self.pick is None else x.take(self.pick, axis=1)
        x.flags.writeable = False
        return x

    @property
    def cell_of(self) -> Indices:
        """The cell of each point."""
        if self.pick is None:
            return np.repeat(self.cells, len(self.reference))
        return self.cells[self.pick // len(self.reference)]

    def subset(self, chosen: NDArray[np.intp]) -> "Points":
        """The points with these positions."""
        flat = chosen if self.pick is None else self.pick[chosen]
        cell, which = np.divmod(flat, len(self.reference))
        part = Points.scattered(self.mesh, self.cells[cell], self.reference, which)
        return replace(part, known_x=np.ascontiguousarray(self.x[:, chosen]))

    def jacobians(self) -> Array:
        """∂x_i/∂X_j, shape (cells, points per cell, dim, dim), with one point if affine."""
        gradients = self._geometry_basis(1)[1:]
        if is_affine(self.mesh):
            gradients = gradients[:, :1]
        nodes = self.mesh.geometry.x[:, : self.mesh.topology.dim]
        corners = nodes[cell_nodes(self.mesh)[self.cells]]
        return np.einsum("cai,jqa->cqij", corners, gradients, optimize=True)

    def compile(
        self, expression: ufl.core.expr.Expr, kept: dict[bytes, fem.Expression] | None = None
    ) -> Callable[[], Array]:
        """A function that evaluates a UFL expression here, with the points last. Collective.

        `kept` holds this expression's kernels, by their reference points.
        """
        if isinstance(expression, ufl.classes.Zero):
            return lambda: np.zeros((*expression.ufl_shape, len(self)))
        if not ufl.domain.extract_domains(expression):
            expression = fem.Constant(self.mesh, 1.0) * expression
        kept, key = {} if kept is None else kept, self.reference.tobytes()
        if any_rank(self.mesh.comm, key not in kept):
            kept[key] = compile_expression(expression, self.reference, self.mesh.comm)
        kernel = kept[key]

        def evaluate() -> Array:
            values = kernel.eval(self.mesh, self.cells).reshape(-1, *expression.ufl_shape)
            return np.ascontiguousarray(np.moveaxis(self._picked(values), 0, -1))

        return evaluate

    def _picked(self, values: Array) -> Array:
        return values if self.pick is None else values[self.pick]

    def _geometry_basis(self, derivatives: int) -> Array:
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return tabulate(element, self.reference, derivatives)


def tabulate(
    element: basix.finite_element.FiniteElement, points: Array, derivatives: int = 0
) -> Array:
    """A scalar basis, shape (derivatives, points, functions), with its zeros and ones exact."""
    table = element.tabulate(derivatives, points)[..., 0]
    halves = np.round(2 * table) / 2
    return np.where(np.abs(table - halves) < 1e-14, halves, table)


def is_affine(mesh: Mesh) -> bool:
    """Whether the cells are straight-sided simplices."""
    return cell_nodes(mesh).shape[1] == mesh.topology.dim + 1


def polynomial_basis(mesh: Mesh, degree: int, points: Array, derivatives: int = 0) -> Array:
    """Orthonormal polynomials on the reference cell, shape (derivatives, points, polynomials)."""
    kind = basix.PolysetType.standard
    table = basix.polynomials.tabulate_polynomial_set(
        mesh.basix_cell(), kind, degree, derivatives, points
    )
    return table.transpose(0, 2, 1)
