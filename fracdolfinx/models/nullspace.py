"""Systems that fix their unknown only up to some vectors, such as a constant pressure."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.parallel import any_rank

# A vector that elimination reduces to this share of itself depends on the earlier ones.
_DEPENDENT = 1e-9
# For a matrix with rows of size 1: a shift that makes it regular, and what counts as A z = 0.
_SHIFT, _NULL = 1e-12, 1e-14
# Room for the six rigid motions, and a few more.
_MOST_FOUND = 10


def declared_vectors(nullspace: Any, V: fem.FunctionSpace, name: str = "nullspace") -> Array:
    """A problem's `nullspace` as columns over the owned unknowns. Collective."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    if isinstance(nullspace, PETSc.NullSpace) and nullspace:
        vectors = [np.ones(owned)] * nullspace.hasConstant()
        vectors += [vector.getArray(readonly=True).copy() for vector in nullspace.getVecs()]
    else:
        given = () if nullspace is None else nullspace
        functions = given if isinstance(given, list | tuple) else (given,)
        for function in functions:
            if not isinstance(function, fem.Function) or function.function_space != V:
                raise InputError(
                    f"{name} takes a PETSc.NullSpace, or Functions in the whole space of u, "
                    f"not {brief(function)}"
                )
        vectors = [function.x.array[:owned] for function in functions]
    for i, vector in enumerate(vectors, 1):
        if any_rank(V.mesh.comm, len(vector) != owned):
            raise InputError(f"vector {i} of {name} does not have the size of u")
        finite = not any_rank(V.mesh.comm, not np.isfinite(vector).all())
        if not (finite and any_rank(V.mesh.comm, vector.any())):
            raise InputError(f"vector {i} of {name} is zero or not finite")
    return np.reshape(vectors, (len(vectors), owned)).T


class NullSpace:
    """A basis of null vectors, and as many unknowns at which to pin them. Collective.

    Adding ±1 to the diagonal at the pins makes the matrix regular, so that any solver serves. The
    pins' own equations are left out: if the system is consistent, the others imply them.

    Args:
        comm: The communicator.
        vectors: As columns over the owned unknowns. They need not be independent.
        scales: The size of each unknown.

    Attributes:
        basis: Columns that are 1 at their own pin and 0 at the others.
        pins: This rank's pinned unknowns.
        mine: The columns to which they belong.
    """

    def __init__(self, comm: MPI.Comm, vectors: Array, scales: Array) -> None:
        self._comm = comm
        basis: list[Array] = []
        places: list[tuple[int, int]] = []
        for vector in vectors.T:
            size = self._largest(vector / scales)[0]
            for other, place in zip(basis, places, strict=True):
                vector = vector - self._at(vector, place) * other
            left, place = self._largest(vector / scales)
            if left > _DEPENDENT * size:
                vector = vector / self._at(vector, place)
                basis = [other - self._at(other, place) * vector for other in basis] + [vector]
                places.append(place)
        self.basis = np.reshape(basis, (len(basis), len(scales))).T
        self.mine = [i for i, (rank, _) in enumerate(places) if rank == comm.rank]
        self.pins = np.array([places[i][1] for i in self.mine], dtype=np.intp)
        self._gram = comm.allreduce(self.basis.T @ self.basis)

    def __len__(self) -> int:
        return self.basis.shape[1]

    def at_pins(self, values: Array) -> Array:
        """The value at each vector's pin, on every rank."""
        found = np.zeros(len(self))
        found[self.mine] = values[self.pins]
        return self._comm.allreduce(found)

    def remove(self, values: Array) -> Array:
        """The part of the values that is orthogonal to the null space."""
        overlaps = self._comm.allreduce(self.basis.T @ values)
        return values - self.basis @ np.linalg.solve(self._gram, overlaps)

    def _largest(self, values: Array) -> tuple[float, tuple[int, int]]:
        index = int(np.argmax(np.abs(values))) if len(values) else -1
        size = float(np.abs(values).max(initial=0))
        return max(self._comm.allgather((size, (self._comm.rank, index))))

    def _at(self, values: Array, place: tuple[int, int]) -> float:
        rank, index = place
        return self._comm.bcast(values[index] if rank == self._comm.rank else None, rank)


def null_vectors(matrix: PETSc.Mat, stages: int = 1) -> Array:
    """Those of a scaled matrix A, as orthonormal columns: inverse iteration with A + shift I."""
    comm, owned = matrix.getComm().tompi4py(), matrix.getLocalSize()[0]
    count = min(_MOST_FOUND * stages, matrix.getSize()[0])
    block = np.random.default_rng(comm.rank).standard_normal((owned, count))
    with ExitStack() as stack:
        shifted, pc, (x, y) = matrix.copy(), PETSc.PC().create(comm), matrix.createVecs()
        for item in (shifted, pc, x, y):
            stack.callback(item.destroy)

        def images(operator: Any) -> Array:
            result = np.empty_like(block)
            for i in range(count):
                x.array[:] = block[:, i]
                operator(x, y)
                result[:, i] = y.array_r
            return result

        shifted.shift(_SHIFT)
        pc.setOperators(shifted)
        pc.setType("lu" if comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps") else "redundant")
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        for _ in range(4):
            block = images(pc.apply)
            if any_rank(comm, not np.isfinite(block).all()):
                return block[:, :0]
            block = _orthonormal(comm, block)[0]
        _, sizes, directions = np.linalg.svd(_orthonormal(comm, images(matrix.mult))[1])
    return block @ directions[sizes <= _NULL].T


def independent(comm: MPI.Comm, vectors: Array) -> Array:
    """Orthonormal columns that span these, which may be zero or depend on one another."""
    sizes = np.max(comm.allgather(np.abs(vectors).max(axis=0, initial=0)), axis=0)
    if not sizes.any():
        return vectors[:, :0]
    q, r = _orthonormal(comm, vectors[:, sizes > 0] / sizes[sizes > 0])
    directions, values, _ = np.linalg.svd(r, full_matrices=False)
    return q @ directions[:, values > _DEPENDENT * values[0]]


def _orthonormal(comm: MPI.Comm, block: Array) -> tuple[Array, Array]:
    """Q R of columns that are spread over the ranks, from each rank's own factorisation."""
    q, r = np.linalg.qr(block)
    factors = comm.allgather(r)
    first = sum(map(len, factors[: comm.rank]))
    mixing, whole = np.linalg.qr(np.vstack(factors))
    return q @ mixing[first : first + len(r)], whole
