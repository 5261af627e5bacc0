"""The scalar components of an unknown, each of which may have its own units."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled, summing
from fracdolfinx.fem.unknowns import GhostScatter


class Components:
    """The parts of a space that cannot be split further. Building and reducing are collective.

    An element such as Raviart-Thomas is one component: its unknowns belong to no single axis.
    With several stages, each unknown's values at all of them stand side by side.

    Attributes:
        unknowns: The owned unknowns of each component.
        entries: For each, the flat entries of u that it holds.
        fields: For each, the number of its field: a part of a mixed space, or else the whole.
        labels: The component of each owned unknown.
        cells: The nodes of each cell.
    """

    def __init__(self, V: fem.FunctionSpace, stages: int = 1) -> None:
        self.comm, self.exchange, self.stages = V.mesh.comm, GhostScatter(V, stages), stages
        self.cells = V.dofmap.list
        self.unknowns: list[np.ndarray] = []
        self.entries: list[set[int]] = []
        self.fields: list[int] = []
        self.labels, first = np.zeros(self.exchange.owned, dtype=np.intp), 0
        for number, field in enumerate(_fields(V)):
            for space, entries in zip(scalar_spaces(field), _entries(field), strict=True):
                unknowns = at_stages(np.unique(space.dofmap.list).astype(np.intp), stages)
                unknowns = unknowns[unknowns < self.exchange.owned]
                self.labels[unknowns] = len(self.unknowns)
                self.unknowns.append(unknowns)
                self.entries.append({first + entry for entry in entries})
                self.fields.append(number)
            first += int(np.prod(field.value_shape))

    def __len__(self) -> int:
        return len(self.unknowns)

    def stagewise(self, vectors: Array) -> Array:
        """Each column once for each stage, with 0 at the others."""
        stage = np.arange(len(vectors)) % self.stages
        return np.hstack([vectors * (stage == i)[:, None] for i in range(self.stages)])

    def greatest(self, *arrays: Array) -> Array:
        """The greatest magnitude in each component of each array; infinite for a NaN."""
        if len(self) == 1:
            sizes = np.array([[np.abs(a[: len(self.labels)]).max(initial=0)] for a in arrays])
            sizes[np.isnan(sizes)] = np.inf
        else:
            sizes = np.array([_greatest(self.labels, len(self), _plain(a)) for a in arrays])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return sizes

    def norms(self, values: Array, scales: Array | float) -> Array:
        """The 2-norm of each component times its scale, which keeps the squares within range."""
        squares = _squares(self.labels, np.ones(len(self)) * scales, _plain(values))
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares)

    def sums(self, values: Array) -> Array:
        """The sum over each component of values at the owned unknowns."""
        return self.comm.allreduce(np.bincount(self.labels, values, len(self)).astype(float))


def _plain(values: Array) -> Array:
    """One type of array, so that each loop compiles once."""
    return np.require(values, float, ["C", "W"])


@compiled
def _greatest(labels: np.ndarray, count: int, values: Array) -> Array:
    sizes = np.zeros(count)
    for i in range(len(labels)):
        size = abs(values[i])
        if not size <= sizes[labels[i]]:
            sizes[labels[i]] = size if size == size else np.inf
    return sizes


@summing
def _squares(labels: np.ndarray, scales: Array, values: Array) -> Array:
    sums = np.zeros(len(scales))
    if len(scales) == 1:
        total, scale = 0.0, scales[0]
        for i in range(len(labels)):
            scaled = scale * values[i]
            total += scaled * scaled
        sums[0] = total
        return sums
    for i in range(len(labels)):
        sums[labels[i]] += (scales[labels[i]] * values[i]) ** 2
    return sums


def at_stages(unknowns: np.ndarray, stages: int) -> np.ndarray:
    """The places of these unknowns' values at all stages."""
    return (unknowns[:, None] * stages + np.arange(stages)).ravel()


def scalar_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that cannot be split further, in the order of u's components."""
    if not V.num_sub_spaces:
        return [V]
    return [leaf for i in range(V.num_sub_spaces) for leaf in scalar_spaces(V.sub(i))]


def _fields(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        return [V]
    return [field for i in range(V.num_sub_spaces) for field in _fields(V.sub(i))]


def _entries(field: fem.FunctionSpace) -> list[list[int]]:
    """The flat entries of a field's value that each of its scalar spaces holds."""
    count, size = len(scalar_spaces(field)), int(np.prod(field.value_shape))
    if count == 1 or not field.ufl_element().is_symmetric:
        return np.arange(size).reshape(count, -1).tolist()
    n = field.value_shape[0]
    return [[i * n + j, j * n + i] for i in range(n) for j in range(i + 1)]
