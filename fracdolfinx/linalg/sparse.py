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
        self._starts, self._indices = np.asarray(csr.indptr), np.asarray(csr.indices)
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self._starts))
        columns = self._indices
        # On one rank, DOLFINx has the same order.
        self._order: NDArray[np.intp] | slice = slice(None)
        self._inner = self.owned_count = len(rows)
        self._outer_columns = self.ghosts = np.empty(0, dtype=np.int64)
        if self.comm.size > 1:
            self._arrange(
                rows, _global(row_map)[rows], _global(column_map)[columns], row_map.owners
            )
        self.rows = rows[self._order]
        # Columns that only other ranks' cells reach have no value here; any index will do.
        self.columns = np.where(columns < self.size, columns, rows)[self._order].view(np.uint32)
        self.is_diagonal = (rows == columns)[self._order]
        self.diagonal = np.flatnonzero(self.is_diagonal)
        starts = np.flatnonzero(np.diff(self.rows, prepend=np.int32(-1)))
        self.runs = np.append(starts, len(rows)).astype(np.uint64)
        self.run_rows = self.rows[starts].astype(np.uint32)

    def _arrange(
        self, rows: NDArray, global_rows: NDArray, global_columns: NDArray, owners: NDArray
    ) -> None:
        block = np.where(rows >= self.owned, 2, self._indices >= self.owned).astype(np.int8)
        inner, outer, ghost = (np.flatnonzero(block == b) for b in range(3))
        outer = outer[np.lexsort((global_columns[outer], rows[outer]))]
        self._order = order = np.concatenate([inner, outer, ghost])
        self._places = np.empty(len(order), dtype=np.uint32)
        self._places[order] = np.arange(len(order), dtype=np.uint32)
        self._inner, self.owned_count = len(inner), len(inner) + len(outer)
        self._outer_columns = global_columns[outer]
        keys = (global_rows * self.global_size + global_columns)[order]
        self.ghosts = self._locate(keys, owners[rows[ghost] - self.owned])

    def _locate(self, keys: NDArray[np.int64], owners: NDArray[np.int32]) -> NDArray[np.int64]:
        """The place of each ghost row's nonzero among all ranks' owned nonzeros."""
        places = np.zeros(len(owners), dtype=np.int64)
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
        return np.array(self._csr.data[self._order])

    def positions(self, unknowns: NDArray[np.int32]) -> NDArray[np.uint32]:
        """Where the element matrices of cells with these unknowns go, shape (cells, k, k)."""
        places = _find(self._starts, self._indices, np.ascontiguousarray(unknowns))
        return places if self.comm.size == 1 else self._places[places]

    def multiply(self, values: Array, vector: Array) -> Array:
        """This rank's share of the product."""
        return _multiply(self.runs, self.run_rows, self.columns, values, vector)

    def column_sums(self, values: Array) -> Array:
        """This rank's share of 1ᵀ values."""
        add_at(sums := np.zeros(self.size), self.columns, values)
        return sums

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


@compiled
def add_at(out: Array, places: NDArray, values: Array) -> None:
    """`np.add.at` for flat arrays, without its conversion of the places to 64 bits."""
    for i in range(len(places)):
        out[places[i]] += values[i]


@compiled
def _find(starts: NDArray, columns: NDArray, unknowns: NDArray) -> NDArray:
    count = unknowns.shape[1]
    places = np.empty((len(unknowns), count, count), dtype=np.uint32)
    for c in range(len(unknowns)):
        for i in range(count):
            first, last = starts[unknowns[c, i]], starts[unknowns[c, i] + 1]
            row = columns[first:last]
            for j in range(count):
                # The row is sorted, and counting needs no branch.
                before, wanted = 0, unknowns[c, j]
                for k in range(len(row)):
                    before += row[k] < wanted
                places[c, i, j] = first + before
    return places
