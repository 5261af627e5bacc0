"""The matrices of linear elements on straight simplices, whose gradients are constant.

Their entries go straight to known places, which is several times as fast as a general assembly.
"""

import math

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.compiled import compiled
from fracdolfinx.linalg.sparse import Pattern
from fracdolfinx.mesh.state import cell_nodes

_CELLS_AT_ONCE = 16384


class LinearCells:
    """Some cells, by their vertices' places in `x` and their `positions`. Nothing communicates."""

    def __init__(self, positions: NDArray[np.uint32], x: Array, vertices: Indices) -> None:
        self._positions = positions
        # The length of a tuple is known to the compiler, which then unrolls the loops.
        self._axes = (0,) * (vertices.shape[1] - 1)
        self._gradients, volumes = _geometry(x, vertices, self._axes)
        self._volumes = volumes / math.factorial(len(self._axes))

    def add_stiffness(self, means: Array, values: Array) -> None:
        """Add (K∇φ_j, ∇φ_i), given the mean of a scalar or a tensor K in each cell."""
        kernel = _add_scalar if means.ndim == 1 else _add_tensor
        kernel(self._gradients, self._volumes, means, self._positions, values, self._axes)

    def add_mass(self, values: Array) -> None:
        """Add (φ_j, φ_i), which in a cell is its volume × (1 + δ_ij)/((d + 1)(d + 2))."""
        _add_mass(self._volumes, self._positions, values, self._axes)


def mass_and_stiffness(mesh: Mesh, pattern: Pattern, unknowns: Indices) -> tuple[Array, Array]:
    """(φ_j, φ_i) and (∇φ_j, ∇φ_i), over the first cells of the mesh, which have these unknowns."""
    mass, stiffness = np.zeros(len(pattern.columns)), np.zeros(len(pattern.columns))
    x, vertices = mesh.geometry.x, cell_nodes(mesh)[: len(unknowns)]
    for first in range(0, len(unknowns), _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        cells = LinearCells(pattern.positions(unknowns[part]), x, vertices[part])
        cells.add_mass(mass)
        cells.add_stiffness(np.ones(len(unknowns[part])), stiffness)
    return mass, stiffness


@compiled
def _geometry(x: Array, vertices: NDArray, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """∇φ_1 ... ∇φ_d, which are the rows of J⁻¹, and |det J|. J is padded to 3 × 3."""
    dim = len(axes)
    gradients, volumes, edges = (
        np.empty((len(vertices), dim, dim)),
        np.empty(len(vertices)),
        np.eye(3),
    )
    for c in range(len(vertices)):
        for i in range(dim):
            for a in range(dim):
                edges[i, a] = x[vertices[c, i + 1], a] - x[vertices[c, 0], a]
        determinant = 0.0
        for i in range(dim):
            j, k = (i + 1) % 3, (i + 2) % 3
            for a in range(dim):
                p, q = (a + 1) % 3, (a + 2) % 3
                gradients[c, i, a] = edges[j, p] * edges[k, q] - edges[j, q] * edges[k, p]
        for a in range(dim):
            determinant += edges[0, a] * gradients[c, 0, a]
        for i in range(dim):
            for a in range(dim):
                gradients[c, i, a] /= determinant
        volumes[c] = abs(determinant)
    return gradients, volumes


@compiled
def _add_mass(volumes: Array, positions: NDArray, values: Array, axes: tuple[int, ...]) -> None:
    count = len(axes) + 1
    for c in range(len(volumes)):
        share = volumes[c] / (count * (count + 1))
        for i in range(count):
            for j in range(count):
                values[positions[c, i, j]] += share * (1 + (i == j))


@compiled
def _add_scalar(
    gradients: Array,
    volumes: Array,
    means: Array,
    positions: NDArray,
    values: Array,
    axes: tuple[int, ...],
) -> None:
    """The row and the column of φ_0 follow from ∇φ_0 = −Σ ∇φ_i."""
    dim = len(axes)
    for c in range(len(volumes)):
        weight, whole = volumes[c] * means[c], 0.0
        for i in range(dim):
            row = 0.0
            for j in range(dim):
                entry = 0.0
                for a in range(dim):
                    entry += gradients[c, i, a] * gradients[c, j, a]
                values[positions[c, i + 1, j + 1]] += weight * entry
                row += weight * entry
            values[positions[c, i + 1, 0]] -= row
            values[positions[c, 0, i + 1]] -= row
            whole += row
        values[positions[c, 0, 0]] += whole


@compiled
def _add_tensor(
    gradients: Array,
    volumes: Array,
    means: Array,
    positions: NDArray,
    values: Array,
    axes: tuple[int, ...],
) -> None:
    dim = len(axes)
    for c in range(len(volumes)):
        whole = 0.0
        for i in range(dim):
            row = 0.0
            for j in range(dim):
                entry = 0.0
                for a in range(dim):
                    for b in range(dim):
                        entry += gradients[c, i, a] * means[a, b, c] * gradients[c, j, b]
                values[positions[c, i + 1, j + 1]] += volumes[c] * entry
                row += volumes[c] * entry
            values[positions[c, i + 1, 0]] -= row
            values[positions[c, 0, i + 1]] -= row
            whole += row
        values[positions[c, 0, 0]] += whole
