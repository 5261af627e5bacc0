"""A PETSc matrix whose values are a NumPy array, so that a step rewrites it without assembling."""

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled


class Pattern:
    """The nonzeros of a space's matrices, in the order in which PETSc stores them.

    "Values" are arrays in this order that hold the contributions of this rank's cells: first the
    owned rows' owned columns, then their other columns, then the ghost rows. Products with them
    need no communication beyond summing the result's ghosts.
    """

    def __init__(self, form: fem.Form) -> None:
        self._csr = csr = fem.create_matrix(form)
        row_map, column_map = csr.index_map(0), csr.index_map(1)
        self.comm = form.mesh.comm
        self.owned, self.global_size = row_map.size_local, row_map.size_global
        self.size = self.owned + row_map.num_ghosts
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(csr.indptr))
        columns = np.asarray(csr.indices)
        global_rows, global_columns = _global(row_map)[rows], _global(column_map)[columns]
        block = np.where(rows >= self.owned, 2, columns >= self.owned).astype(np.int8)
        inner, outer, ghost = (np.flatnonzero(block == b) for b in range(3))
        outer = outer[np.lexsort((global_columns[outer], rows[outer]))]
        self._order = order = np.concatenate([inner, outer, ghost])
        self._inner, self.owned_count = len(inner), len(inner) + len(outer)
        self._outer_columns = global_columns[outer]
        self.rows = rows[order]
        # Columns that only other ranks' cells reach have no value here; any index will do.
        self.columns = np.where(columns < self.size, columns, rows)[order].astype(np.uint32)
        self.is_diagonal = (rows == columns)[order]
        self.diagonal = np.flatnonzero(self.is_diagonal)
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        self.runs = np.append(starts, len(order)).astype(np.uint64)
        self.run_rows = self.rows[starts].astype(np.uint32)
        keys = (global_rows * self.global_size + global_columns)[order]
        self.ghosts = self._locate(keys, row_map.owners[rows[ghost] - self.owned])

    def _locate(self, keys: NDArray[np.int64], owners: NDArray[np.int32]) -> NDArray[np.int64]:
        """The place of each ghost row's nonzero among all ranks' owned nonzeros."""
        places = np.zeros(len(owners), dtype=np.int64)
        if self.comm.size == 1:
            return places
        mine, theirs = keys[: self.owned_count], keys[self.owned_count :]
        asked = self.comm.alltoall([theirs[owners == rank] for rank in range(self.comm.size)])
        first, order = self.comm.exscan(self.owned_count) or 0, np.argsort(mine, kind="stable")
        found = [first + order[np.searchsorted(mine, k, sorter=order)] for k in asked]
        for rank, answer in enumerate(self.comm.alltoall(found)):
            places[owners == rank] = answer
        return places

    def assemble(self, form: fem.Form) -> Array:
        """The values of a bilinear form."""
        self._csr.set_value(0.0)
        fem.assemble_matrix(self._csr, form)
        return self._csr.data[self._order]

    def positions(self, unknowns: NDArray[np.int32]) -> NDArray[np.intp]:
        """Where the element matrices of cells with these unknowns go, shape (cells, k, k)."""
        touched = np.zeros(self.size, dtype=bool)
        touched[unknowns] = True
        near = np.flatnonzero(touched[self.rows])
        width = np.int64(np.max(self._csr.indices, initial=0)) + 1
        keys = self.rows[near] * width + self._csr.indices[self._order[near]]
        order = np.argsort(keys)
        wanted = unknowns[:, :, None] * width + unknowns[:, None, :]
        return near[order[np.searchsorted(keys, wanted, sorter=order)]]

    def multiply(self, values: Array, vector: Array) -> Array:
        """This rank's share of the product."""
        return _multiply(self.runs, self.run_rows, self.columns, values, vector)

    def column_sums(self, values: Array) -> Array:
        """This rank's share of 1ᵀ values."""
        return np.bincount(self.columns, values, self.size).astype(float)

    def blocks(self, values: Array) -> tuple[tuple[NDArray, NDArray, Array], ...]:
        """The owned rows in CSR form: their owned columns, and the others by global number."""
        parts = (slice(self._inner), slice(self._inner, self.owned_count))
        # PETSc shares the first, which keeps it in the cache, and renumbers a copy of the second.
        inner = self.columns[: self._inner].view(np.int32).astype(PETSc.IntType, copy=False)
        columns = (inner, self._outer_columns.astype(PETSc.IntType))
        starts = (np.searchsorted(self.rows[part], np.arange(self.owned + 1)) for part in parts)
        return tuple(
            (start.astype(PETSc.IntType), column, values[part])
            for start, column, part in zip(starts, columns, parts, strict=True)
        )


class SharedMatrix:
    """A PETSc matrix, `petsc`, that reads its numbers from `values`.

    Write this rank's contributions to `values`, then `publish` them.
    """

    def __init__(self, pattern: Pattern) -> None:
        comm = pattern.comm
        self.values = np.zeros(len(pattern.columns))
        self._blocks = pattern.blocks(self.values)
        size = (pattern.owned, pattern.global_size)
        csr = self._blocks if comm.size > 1 else self._blocks[0]
        self.petsc = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
        self._parts = []
        if comm.size > 1:
            self._nonzeros = PETSc.Vec().createGhostWithArray(
                pattern.ghosts.astype(PETSc.IntType),
                self.values,
                (pattern.owned_count, None),
                comm=comm,
            )
            self._parts = [self._nonzeros, self.petsc.getDiagonalBlock()]

    def publish(self) -> None:
        """Send the ghost rows to their owners, and tell PETSc that the numbers have changed."""
        if self._parts:
            self._nonzeros.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            self._parts[1].stateIncrease()
        self.petsc.stateIncrease()

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        for part in [*self._parts, self.petsc]:
            part.destroy()


def _global(index_map: IndexMap) -> NDArray[np.int64]:
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


@compiled
def _multiply(runs: NDArray, rows: NDArray, columns: NDArray, values: Array, x: Array) -> Array:
    product = np.zeros(len(x))
    for run in range(len(rows)):
        total = 0.0
        for k in range(runs[run], runs[run + 1]):
            total += values[k] * x[columns[k]]
        product[rows[run]] += total
    return product
