"""From a file's elements to cells of one kind, each listed once, on the points that they use."""

from collections import defaultdict
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from fracdolfinx.errors import InputError
from fracdolfinx.io.meshes.contents import VERTICES, Block, Contents, Integers

# The two triangles of a quadrilateral, for the diagonals 0-3 and 1-2, with second-order nodes.
_HALVES = np.array(
    [[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]]
)
_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}


@dataclass
class Cells:
    """A whole mesh on one rank.

    Attributes:
        points: Coordinates, a column per dimension.
        block: The cells and their regions.
        facets: Elements one dimension lower that are in a group. A node that no cell uses is -1.
        names: Names of groups by (dimension, number).
    """

    points: NDArray[np.float64]
    block: Block
    facets: list[Block]
    names: dict[tuple[int, int], str]


def uniform_cells(contents: Contents) -> Cells:
    """The mesh made of the file's elements of the highest dimension."""
    dim = max((block.dim for block in contents.blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells: no lines, surfaces or volumes are meshed")
    kinds = defaultdict(list)
    for block in contents.blocks:
        if block.dim == dim:
            kinds[block.shape, block.nodes.shape[1]].append(block)
    shapes = sorted({shape for shape, _ in kinds})
    if dim == 3 and shapes not in (["tetrahedron"], ["hexahedron"]):
        raise InputError(
            f"it has {' and '.join(shapes)} cells; a 3D mesh must be all tetrahedra or all "
            "hexahedra. In gmsh, leave out Recombine"
        )
    if len({size == VERTICES[shape] for shape, size in kinds}) > 1:
        raise InputError("it mixes cells of first and second order")
    if not np.isfinite(contents.points).all():
        bad = contents.points[~np.isfinite(contents.points).all(axis=1)][0]
        raise InputError(f"it has a node at {place(bad)}; coordinates must be finite")

    points, blocks = contents.points, []
    for kind, alike in kinds.items():
        block = _without_repeats(_joined(alike))
        if kind in _SERENDIPITY:
            points, block = _completed(points, block)
        if len(shapes) > 1 and block.shape == "quadrilateral":
            block = _split(points, block)
        blocks.append(block)
    block = _joined(blocks)

    used = np.zeros(len(points), dtype=bool)
    used[block.nodes] = True
    index = np.where(used, np.cumsum(used) - 1, -1)
    block.nodes = index[block.nodes]
    facets = [
        Block(b.shape, index[b.vertices], b.groups)
        for b in contents.blocks
        if b.dim == dim - 1 and b.groups
    ]
    return Cells(_flattened(points[used], dim), block, facets, contents.names)


def label_rows(rows: Integers) -> Integers:
    """Labels 0, 1, ... that are equal exactly where rows hold the same numbers, in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.any(rows[1:] != rows[:-1], axis=1))
    return labels


def place(point: np.ndarray) -> str:
    """A point as a message gives it."""
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"


def _joined(blocks: list[Block]) -> Block:
    pieces, start = defaultdict(list), 0
    for block in blocks:
        for number, rows in block.groups.items():
            pieces[number].append(rows + start)
        start += len(block.nodes)
    groups = {number: np.concatenate(rows) for number, rows in pieces.items()}
    return Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]), groups)


def _without_repeats(block: Block) -> Block:
    """Format 2.2 and XDMF list a cell once for each of its groups."""
    labels = label_rows(block.vertices)
    first = np.unique(labels, return_index=True)[1]
    kept = np.sort(first)
    index = np.searchsorted(kept, first)[labels]
    groups = {number: np.unique(index[rows]) for number, rows in block.groups.items()}
    return Block(block.shape, block.nodes[kept], groups)


def _completed(points: np.ndarray, block: Block) -> tuple[np.ndarray, Block]:
    """Add the nodes that serendipity cells lack, where their own geometry puts them.

    A face's centre is Σ edge nodes / 2 − Σ vertices / 4, and a hexahedron's is
    Σ edge nodes / 4 − Σ vertices / 4.
    """
    parts = basix.cell.sub_entity_connectivity(getattr(basix.CellType, block.shape))
    nodes, corners = block.nodes, VERTICES[block.shape]
    for dim in range(2, block.dim + 1):
        vertices = np.concatenate([nodes[:, part[0]] for part in parts[dim]])
        edges = np.concatenate([nodes[:, corners + np.array(part[1])] for part in parts[dim]])
        _, first, labels = np.unique(label_rows(vertices), return_index=True, return_inverse=True)
        centres = points[edges[first]].sum(1) / 2 ** (dim - 1) - points[vertices[first]].sum(1) / 4
        nodes = np.hstack([nodes, len(points) + labels.reshape(-1, len(nodes)).T])
        points = np.vstack([points, centres])
    return points, Block(block.shape, nodes, block.groups)


def _split(points: np.ndarray, block: Block) -> Block:
    """Cut each quadrilateral along the diagonal that leaves the smaller half larger.

    Signed areas are compared, so a quadrilateral that is not convex is cut inside itself.
    """
    corners = points[block.vertices][:, _HALVES[..., :3], :2]
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    products = areas.prod(axis=2)
    # The margin keeps round-off from choosing in a parallelogram.
    diagonal = (products[:, 1] > products[:, 0] + 1e-6 * np.abs(products[:, 0])).astype(int)
    size = 3 if block.nodes.shape[1] == 4 else 6
    columns = _HALVES[diagonal, :, :size].reshape(-1, 2 * size)
    nodes = np.take_along_axis(block.nodes, columns, axis=1).reshape(-1, size)
    groups = {n: np.concatenate([2 * rows, 2 * rows + 1]) for n, rows in block.groups.items()}
    return Block("triangle", nodes, groups)


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    """The points without the coordinates that a 1D or 2D mesh holds constant."""
    spread = np.ptp(points, axis=0)
    slack = 1e-9 * spread.max() + 4 * np.spacing(np.abs(points).max(axis=0))
    for axis in range(dim, 3):
        if spread[axis] > slack[axis]:
            home = ("along the x axis", "in the x-y plane")[dim - 1]
            raise InputError(
                f"its cells are {dim}D but {'xyz'[axis]} runs from {points[:, axis].min():g} to "
                f"{points[:, axis].max():g}; a {dim}D mesh must lie {home}. If it should be "
                f"{dim + 1}D, add a Physical {('Surface', 'Volume')[dim - 1]} and mesh it again"
            )
    return np.ascontiguousarray(points[:, :dim])
