"""The traceback integral, exact for a map from heads to feet that is affine on simplices.

Quadrature over whole cells misses the kinks of the old solution, and its error grows from step
to step. So each simplex is cut along the lattice's planes at its foot, and every piece, on which
the integrand is a polynomial, is integrated exactly.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import basix
import numpy as np
from scipy import sparse

from fracdolfinx.core.arrays import Array
from fracdolfinx.operators.ellam import clipping
from fracdolfinx.operators.ellam.clipping import Integers

_BATCH = 4096


def line_matrix(feet: Array, n: int) -> sparse.csr_array:
    """D_ij = ∫ φ_j(x*) φ_i(x) dx*/dx dx for increasing `feet` x* on a line of `n` nodes."""
    ends = np.unique(np.concatenate([np.clip(feet, 0, n - 1), np.arange(n)]))
    ends = ends[(ends >= feet[0]) & (ends <= feet[-1])]
    left, right = ends[:-1], ends[1:]
    new = np.searchsorted(feet, left, side="right") - 1
    old = left.astype(np.intp)
    width = feet[new + 1] - feet[new]
    x0, x1 = (left - feet[new]) / width, (right - feet[new]) / width
    y0, y1 = left - old, right - old
    matrix = sparse.csr_array((len(feet), n))
    for i, (a0, a1) in enumerate([(1 - x0, 1 - x1), (x0, x1)]):
        for j, (b0, b1) in enumerate([(1 - y0, 1 - y1), (y0, y1)]):
            values = (right - left) * (a0 * (2 * b0 + b1) + a1 * (b0 + 2 * b1)) / 6
            matrix += sparse.csr_array((values, (new + i, old + j)), shape=matrix.shape)
    return matrix


def is_traceable(feet: Array) -> bool:
    """Whether no cell's foot is folded over or stretched beyond `MAX_SPAN`."""
    dim = len(feet)
    corners = [_corner(feet, bits) for bits in itertools.product(range(2), repeat=dim)]
    if np.any(reduce(np.maximum, corners) - reduce(np.minimum, corners) > clipping.MAX_SPAN):
        return False
    return all(np.all(_jacobian(feet, path) > 0) for path in _simplices(dim))


def traceback_matrix(feet: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """D_ij = ∫ φ_j(x*) φ_i(x) det(∂x*/∂x) dx over a block of cells of unit size.

    Args:
        feet: x* at the block's nodes, shape (dim, *nodes), in cells from the lattice's corner.
        shape: The nodes along each axis of the whole lattice, which j runs over.
    """
    dim, nodes = len(feet), feet.shape[1:]
    # A row is dense on the box of nodes around the feet of its node's neighbours.
    padded = np.pad(feet, [(0, 0)] + [(1, 1)] * dim, mode="edge")
    around = [
        padded[(slice(None), *(slice(k, k + n) for k, n in zip(shift, nodes, strict=True)))]
        for shift in itertools.product(range(3), repeat=dim)
    ]
    last = np.array(shape) - 1
    low = np.clip(np.floor(reduce(np.minimum, around)).reshape(dim, -1).T, 0, last - 1)
    high = np.clip(np.ceil(reduce(np.maximum, around)).reshape(dim, -1).T, low + 1, last)
    first = np.ascontiguousarray(low, dtype=np.int64)
    extent = np.ascontiguousarray(high - low + 1, dtype=np.int64)
    starts = np.concatenate([[0], np.cumsum(extent.prod(axis=1))])

    values, columns = np.zeros(starts[-1]), np.zeros(starts[-1], dtype=np.int32)
    for cells, sources, blocks in _overlaps(feet, shape):
        clipping.add_to_rows(shape, cells, sources, blocks, starts, first, extent, values, columns)
    index_type = np.int32 if starts[-1] < 2**31 else np.int64
    matrix = sparse.csr_array(
        (values, columns, starts.astype(index_type)), shape=(math.prod(nodes), math.prod(shape))
    )
    matrix.eliminate_zeros()
    return matrix


def _overlaps(feet: Array, shape: tuple[int, ...]) -> Iterator[tuple[Integers, Integers, Array]]:
    """Batches of overlaps: the new cell's nodes, the old cell's index, and their block of D."""
    dim, nodes = len(feet), feet.shape[1:]
    paths = _simplices(dim)
    jacobians = np.column_stack([_jacobian(feet, path).ravel() for path in paths])
    numbers = np.arange(math.prod(nodes)).reshape(1, *nodes)
    offsets = [bits[::-1] for bits in itertools.product(range(2), repeat=dim)]
    corners = np.column_stack([_corner(numbers, bits).ravel() for bits in offsets])
    simplex = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    points, weights = basix.make_quadrature(simplex, 2 * dim)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    by_node = np.ascontiguousarray(feet.reshape(dim, -1).T)

    done, capacity = 0, _BATCH
    while done < len(corners):
        reached, pieces, sizes, owners, overlaps = clipping.cut_cells(
            shape, by_node, corners, paths, jacobians, done, capacity
        )
        if reached == done:
            capacity *= 2
        done = reached
        blocks = np.zeros((len(overlaps), 2**dim, 2**dim))
        clipping.integrate(shape, pieces, sizes, owners, barycentric, weights, blocks)
        yield corners[overlaps[:, dim]], overlaps, blocks


def _simplices(dim: int) -> Integers:
    """Kuhn's simplices of the unit cell: each walks from 0 to 1 along the axes in some order."""
    orders = itertools.permutations(np.eye(dim, dtype=np.int64))
    return np.array([np.cumsum([np.zeros(dim, np.int64), *order], axis=0) for order in orders])


def _corner(feet: np.ndarray, bits: tuple[int, ...] | Integers) -> np.ndarray:
    return feet[(slice(None), *(slice(1, None) if bit else slice(-1) for bit in bits))]


def _jacobian(feet: Array, path: Integers) -> Array:
    """det(∂x*/∂x) on one of Kuhn's simplices in every cell."""
    edges = {
        int(np.argmax(b - a)): _corner(feet, b) - _corner(feet, a)
        for a, b in itertools.pairwise(path)
    }
    if len(edges) == 1:
        return edges[0][0]
    if len(edges) == 2:
        return edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]
    return np.sum(edges[0] * np.cross(edges[1], edges[2], axis=0), axis=0)
