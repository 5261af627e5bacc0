"""Lengths, areas and volumes of cells and facets, without compiling a form."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

_JACOBIANS_AT_ONCE = 200_000


def jacobians(
    shape: str, degree: int, points: np.ndarray, nodes: np.ndarray, extra: int = 0
) -> Iterator[tuple[slice, NDArray[np.float64], NDArray[np.float64]]]:
    """Jacobians of Lagrange elements at quadrature points, a batch of elements at a time.

    Args:
        shape: The elements' shape.
        degree: The degree of their geometry.
        points: Coordinates.
        nodes: A row of point indices per element.
        extra: Degrees of quadrature beyond those that integrate a determinant exactly.

    Yields:
        The rows of `nodes`; J[element, point, axis in space, reference axis]; the weights.
    """
    cell = getattr(basix.CellType, shape)
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    dim = len(basix.topology(cell)) - 1
    simplex = len(basix.topology(cell)[0]) == dim + 1
    exact = dim * (degree - 1) if simplex else dim * degree
    at, weights = basix.make_quadrature(cell, exact + extra if exact else 0)
    gradients = element.tabulate(1, at)[1:, :, :, 0]
    batch = max(_JACOBIANS_AT_ONCE // len(weights), 1)
    for start in range(0, len(nodes), batch):
        rows = slice(start, start + batch)
        x = points[nodes[rows]]
        # Map coordinates are millions of metres, so round-off is kept to the cell's own size.
        yield rows, np.einsum("ena,rqn->eqar", x - x[:, :1], gradients, optimize=True), weights


def measure(mesh: dmesh.Mesh, dim: int, entities: NDArray[np.int32]) -> tuple[int, float]:
    """The number of cells or facets and their measure ∫ √det(JᵀJ), over all ranks. Collective.

    Ghosts among `entities` are left to their owners. A point has measure 1.
    """
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    total = 0.0 if dim else float(len(owned))
    if dim:
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        mesh.topology.create_connectivity(mesh.topology.dim, dim)
        nodes = dmesh.entities_to_geometry(mesh, dim, owned)
        shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0].name
        degree = mesh.ufl_domain().ufl_coordinate_element().degree
        # A curved facet's measure is not a polynomial.
        extra = 0 if dim == mesh.topology.dim else 12
        x = mesh.geometry.x[:, : mesh.topology.dim]
        for _, matrices, weights in jacobians(shape, degree, x, nodes, extra):
            if dim == mesh.topology.dim:
                scale = np.abs(np.linalg.det(matrices))
            else:
                sides = np.moveaxis(matrices, -1, 0)
                scale = np.linalg.norm(np.cross(*sides) if dim == 2 else sides[0], axis=-1)
            total += float(np.sum(scale @ weights))
    return mesh.comm.allreduce(len(owned)), mesh.comm.allreduce(total)
