"""Recognising a uniform box, and moving values between its unknowns and its lattice."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.mesh.domain import Domain

SUPPORTED = "degree 1 on a uniform box of intervals, quadrilaterals or hexahedra"
# How far a node may lie from its lattice point, in cells: mesh files round their coordinates.
NODE_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Lattice:
    """The nodes of a uniform box as an array with one index per axis.

    Attributes:
        comm: The ranks that share the mesh.
        cells: Cells along each axis.
        spacing: The cells' width along each axis.
        points: For each unknown this rank owns, its flat index in the lattice.
    """

    comm: MPI.Comm
    cells: tuple[int, ...]
    spacing: tuple[float, ...]
    points: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes along each axis, those on the boundary included."""
        return tuple(n + 1 for n in self.cells)

    @property
    def interior(self) -> tuple[slice, ...]:
        """The index that leaves out the boundary nodes."""
        return (slice(1, -1),) * len(self.cells)

    @cached_property
    def boundary(self) -> NDArray[np.intp]:
        """This rank's own unknowns on the boundary."""
        outer = np.ones(self.shape, dtype=bool)
        outer[self.interior] = False
        return np.flatnonzero(outer.ravel()[self.points])

    @cached_property
    def _layout(self) -> tuple[list[int], NDArray[np.intp]]:
        pieces = self.comm.allgather(self.points)
        return [len(piece) for piece in pieces], np.argsort(np.concatenate(pieces))

    def gather(self, owned: Array) -> Array:
        """The whole lattice on every rank, from each rank's own values. Collective."""
        counts, order = self._layout
        values = owned
        if self.comm.size > 1:
            values = np.empty(order.size)
            self.comm.Allgatherv(np.ascontiguousarray(owned, dtype=np.float64), (values, counts))
        return values.take(order).reshape(self.shape)

    def owned(self, values: Array) -> Array:
        """This rank's own values, from the whole lattice."""
        return values.take(self.points)

    def owned_from_interior(self, inner: Array) -> Array:
        """This rank's own values, from those at the interior nodes and zero on the boundary."""
        values = np.zeros(self.shape)
        values[self.interior] = inner
        return self.owned(values)


def find_lattice(domain: Domain, space: fem.FunctionSpace, purpose: str) -> Lattice:
    """The lattice of `space`, however its nodes are numbered and shared out. Collective.

    Args:
        domain: The domain of `space`.
        space: Scalar Lagrange elements.
        purpose: What needs the lattice, for the message that refuses any other mesh.
    """

    def refuse(reason: str) -> InputError:
        return InputError(f"{purpose} needs {SUPPORTED}, but {reason}")

    comm, dim, mesh = domain.comm, domain.dim, domain.mesh
    cell = mesh.topology.cell_name()
    if cell not in ("interval", "quadrilateral", "hexahedron"):
        raise refuse(f'the cell type is {cell}; for a built-in shape, set cell = "tensor"')
    if (degree := space.ufl_element().degree) != 1:
        raise refuse(f"the degree is {degree}")
    if mesh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise refuse("the mesh has cells of higher order, which may be curved")

    cell_map, dof_map = mesh.topology.index_map(dim), space.dofmap.index_map
    corners = space.dofmap.list[: cell_map.size_local]
    bounds = domain.bounds
    low, length = bounds[:, 0], np.ptp(bounds, axis=1)
    x = space.tabulate_dof_coordinates()[:, :dim] - low
    widths = np.array([np.ptp(x[corners, axis], axis=1).sum() for axis in range(dim)])
    counts = np.rint(length * cell_map.size_global / comm.allreduce(widths)).astype(np.intp)
    spacing = length / counts
    index = np.rint(x / spacing).astype(np.intp)

    slack = NODE_SLACK * spacing + 4 * np.spacing(np.abs(bounds).max(axis=1))
    stray = np.flatnonzero(np.any(np.abs(x - index * spacing) > slack, axis=1))
    if strays := [node for nodes in comm.allgather(x[stray[:1]] + low) for node in nodes]:
        place = ", ".join(f"{value:.9g}" for value in strays[0])
        raise refuse(f"the node at ({place}) is off the evenly spaced lines along the axes")
    offsets = index[corners] - index[corners].min(axis=1, keepdims=True)
    codes = np.sort(offsets @ 2 ** np.arange(dim), axis=1)
    if any_rank(comm, bool(np.any(offsets > 1) or np.any(codes != np.arange(2**dim)))):
        raise refuse("the cells are not all the same box with its sides along the axes")
    cells = tuple(int(n) for n in counts)
    if cell_map.size_global != math.prod(cells):
        raise refuse("the cells do not fill their bounding box")
    if dof_map.size_global != math.prod(n + 1 for n in cells):
        raise refuse("neighbouring cells do not share their nodes")
    if min(cells) < 2:
        raise refuse("an axis has a single cell, so no node is inside the domain")
    points = np.ravel_multi_index(tuple(index[: dof_map.size_local].T), tuple(counts + 1))
    return Lattice(comm, cells, tuple(float(h) for h in spacing), np.asarray(points))
