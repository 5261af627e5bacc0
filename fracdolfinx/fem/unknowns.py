"""Exchanging the unknowns of a function space between ranks, and naming them across runs."""

import numpy as np
from dolfinx import fem, la
from dolfinx.la.petsc import create_vector_wrap
from numpy.typing import NDArray
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.mesh.points import Points
from fracdolfinx.mesh.state import cell_numbers


class GhostScatter:
    """Ghost updates for plain arrays with `copies` values per local unknown. All are collective."""

    def __init__(self, V: fem.FunctionSpace, copies: int = 1) -> None:
        self._map, self._block = V.dofmap.index_map, V.dofmap.index_map_bs * copies
        self._alone = V.mesh.comm.size == 1
        self._vector = la.vector(self._map, self._block)
        self._buffer = self._vector.array
        self.owned = self._map.size_local * self._block
        if not self._alone:
            # Only the unknowns that another rank holds too pass through the buffer.
            self._buffer[self.owned :] = 1.0
            self._vector.scatter_reverse(la.InsertMode.add)
            self._shared = np.flatnonzero(self._buffer[: self.owned])

    def to_owners(self, values: Array) -> Array:
        """Add the ghosts' values to their owners', in place."""
        if not self._alone:
            self._buffer[self._shared] = values[self._shared]
            self._buffer[self.owned :] = values[self.owned :]
            self._vector.scatter_reverse(la.InsertMode.add)
            values[self._shared] = self._buffer[self._shared]
        return values

    def to_ghosts(self, values: Array) -> Array:
        """Give the ghosts their owners' values, in place."""
        if not self._alone:
            self._buffer[self._shared] = values[self._shared]
            self._vector.scatter_forward()
            values[self.owned :] = self._buffer[self.owned :]
        return values

    def sum(self, values: Array) -> Array:
        """The sum over the ranks that hold each unknown, in place."""
        return self.to_ghosts(self.to_owners(values))

    def max(self, values: Array) -> Array:
        """The greatest value among the ranks that hold each unknown."""
        if self._alone:
            return values
        self._buffer[:] = values
        vector = create_vector_wrap(self._vector)
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        vector.destroy()
        return self.to_ghosts(self._buffer.copy())


def cell_unknowns(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """The unknowns of each owned cell, vector components unrolled."""
    topology, block = V.mesh.topology, V.dofmap.bs
    dofs = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    if block == 1:
        return np.array(dofs)
    unrolled = dofs[:, :, None] * block + np.arange(block, dtype=np.int32)
    return unrolled.reshape(len(dofs), dofs.shape[1] * block)


def node_points(V: fem.FunctionSpace) -> tuple[Points, NDArray[np.intp]]:
    """One point for each local node of a Lagrange space, and each cell's places among those.

    A node lies in the last cell that has it, which is the one that `interpolate` gives the say.
    """
    dofs, reference = V.dofmap.list, V.element.interpolation_points
    last = np.full(dofs.max(initial=-1) + 1, -1)
    last[dofs.ravel()] = np.arange(dofs.size)
    cell, which = np.divmod(last[last >= 0], len(reference))
    return Points.scattered(V.mesh, cell, reference, which), (np.cumsum(last >= 0) - 1)[dofs]


def last_appearances(V: fem.FunctionSpace) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """Names for the unknowns that do not depend on the number of ranks. Collective.

    Returns:
        For each local unknown, its last place in the list of all cells' unknowns, with the cells
        in the order of the mesh's input; and that place in `cell_unknowns(V).ravel()`, or −1 if
        the cell is another rank's.
    """
    unknowns, index_map = cell_unknowns(V), V.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
    numbers = cell_numbers(V.mesh)[: len(unknowns)].astype(np.int64)
    local, here = _last_places(unknowns, numbers, size)
    keys = GhostScatter(V).max(local.astype(float)).astype(np.int64)
    here[keys != local] = -1
    return keys, here


@compiled
def _last_places(unknowns: NDArray, numbers: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Among this rank's cells: each unknown's last place in all cells' list, and in its own."""
    last, here, per_cell = np.full(size, -1), np.full(size, -1), unknowns.shape[1]
    for c in range(len(unknowns)):
        for i in range(per_cell):
            place = numbers[c] * per_cell + i
            if place > last[unknowns[c, i]]:
                last[unknowns[c, i]], here[unknowns[c, i]] = place, c * per_cell + i
    return last, here
