"""VTK's unstructured grids, `.vtu` and `.pvtu`, with their cell data as groups.

They are parsed here because VTK is a very large dependency that can crash on a damaged file, and
neither it nor meshio limits what a compressed file unpacks to.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.core.errors import InputError, brief, require_choice
from fracdolfinx.io.meshes.contents import Block, Contents, Integers, is_whole, rows_by_value
from fracdolfinx.io.meshes.formats.vtk_arrays import VtkFile, whole_attribute
from fracdolfinx.io.meshes.node_orders import (
    MAX_DEGREE,
    OLD_VTK_LAGRANGE,
    VTK,
    node_count,
    ordered_block,
)
from fracdolfinx.io.meshes.tag_sets import TagSet, add_groups
from fracdolfinx.io.text import decode

# VTK's cell types by (number, nodes): the shape and the degree.
_TYPES = {
    (3, 2): ("interval", 1),
    (5, 3): ("triangle", 1),
    (7, 3): ("triangle", 1),
    (7, 4): ("quadrilateral", 1),
    (8, 4): ("quadrilateral", 1),
    (9, 4): ("quadrilateral", 1),
    (10, 4): ("tetrahedron", 1),
    (11, 8): ("hexahedron", 1),
    (12, 8): ("hexahedron", 1),
    (13, 6): ("prism", 1),
    (14, 5): ("pyramid", 1),
    (21, 3): ("interval", 2),
    (22, 6): ("triangle", 2),
    (23, 8): ("quadrilateral", 2),
    (24, 10): ("tetrahedron", 2),
    (25, 20): ("hexahedron", 2),
    (26, 15): ("prism", 2),
    (27, 13): ("pyramid", 2),
    (28, 9): ("quadrilateral", 2),
    (29, 27): ("hexahedron", 2),
    (32, 18): ("prism", 2),
    (34, 7): ("triangle", 2),
    (35, 4): ("interval", 3),
    (69, 7): ("triangle", 2),
}
_LAGRANGE = dict(
    enumerate(("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"), 68)
)
_VERTICES, _PIXEL_AND_VOXEL = (0, 1, 2), (8, 11)
# Polylines and triangle strips: the type and the size of what they are a chain of.
_CHAINS = {4: (3, 2), 6: (5, 3)}
# In vtkGhostType: a copy of another piece's cell, and a cell that is hidden.
_ABSENT = 1 | 32
# What this package, meshio, gmsh and OpenGeoSys call the regions.
_REGIONS = ("region", "gmsh:physical", "CellEntityIds", "MaterialIDs")


@dataclass
class _Piece:
    """Points, blocks with their cells' rows in `data`, and the cell data with one component."""

    points: np.ndarray
    blocks: list[tuple[Block, Integers]]
    data: dict[str, np.ndarray]


def read_vtu(path: Path, field: str | None = None) -> Contents:
    """The pieces of the file, joined, with the values of the cell data `field`."""
    pieces = [piece for piece in _pieces(path) if piece.blocks]
    if not pieces:
        raise InputError("it has no cells: no lines, surfaces or volumes are meshed")
    points = _join(pieces)
    sets: dict[int, list[TagSet]] = defaultdict(list)
    names = [name for name in pieces[0].data if all(name in piece.data for piece in pieces)]
    if field is not None:
        numeric = [n for n in names if all(p.data[n].dtype.kind != "O" for p in pieces)]
        require_choice("scalar cell data", field, numeric)
        for piece in pieces:
            for block, rows in piece.blocks:
                block.values = piece.data[field][rows].astype(np.float64)
    for name in names if field is None else ():
        tagged = [(block, p.data[name][rows]) for p in pieces for block, rows in p.blocks]
        if all(values.dtype.kind == "O" or is_whole(values) for _, values in tagged):
            for dim in {block.dim for block, _ in tagged}:
                sets[dim].append((name, [pair for pair in tagged if pair[0].dim == dim]))
    contents = Contents(points, [block for piece in pieces for block, _ in piece.blocks], {})
    add_groups(contents, {dim: sorted(found, key=_precedence) for dim, found in sets.items()})
    return contents


def _precedence(tags: TagSet) -> tuple[bool, ...]:
    """Least for the array that is likeliest to hold the groups, which then keep their numbers."""
    name, tagged = tags
    values = np.concatenate([values for _, values in tagged])
    constant = bool(np.all(values == values[0]))
    # Every array covers cells and facets alike, with a filler for those that it is not about.
    filler = constant and values[0] in (0, -1, "")
    return filler, name not in _REGIONS, constant, values.dtype.kind == "f"


def _pieces(path: Path) -> Iterator[_Piece]:
    file = VtkFile(path)
    if (grid := file.root.find("PUnstructuredGrid")) is None:
        yield from _own_pieces(file)
        return
    for source in dict.fromkeys(piece.get("Source", "") for piece in grid.findall("Piece")):
        try:
            yield from _own_pieces(VtkFile(path.parent / source))
        except (InputError, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"in its piece {brief(source)}, {reason}") from None


def _own_pieces(file: VtkFile) -> Iterator[_Piece]:
    if (grid := file.root.find("UnstructuredGrid")) is None:
        raise InputError(
            f"it holds a VTK {brief(file.root.get('type'))}; save it as an unstructured grid"
        )
    for piece in grid.findall("Piece"):
        if whole_attribute(piece, "NumberOfCells"):
            yield _piece(file, piece)


def _piece(file: VtkFile, piece: Element) -> _Piece:
    def array(path: str, size: int | None) -> np.ndarray:
        if (element := piece.find(path)) is None:
            raise InputError(f"it is damaged: it has no {path}")
        return _sized(element, file.array(element), size)

    def cells(name: str, size: int | None) -> Integers:
        if not is_whole(values := array(f"Cells/DataArray[@Name='{name}']", size)):
            raise InputError(f"it is damaged: its cells' {name} are not whole numbers")
        return values.astype(np.int64)

    count = whole_attribute(piece, "NumberOfCells")
    points = array("Points/DataArray", 3 * whole_attribute(piece, "NumberOfPoints")).reshape(-1, 3)
    types, ends, nodes = cells("types", count), cells("offsets", count), cells("connectivity", None)
    sizes = np.diff(ends, prepend=0)
    if sizes.min() < 0 or ends[-1] > len(nodes):
        raise InputError("it is damaged: its cells' offsets do not fit their connectivity")
    if len(missing := nodes[(nodes < 0) | (nodes >= len(points))]):
        raise InputError(f"it is damaged: a cell uses point {missing[0]}, which is missing")
    data = dict(_cell_data(file, piece, count))
    absent = data.get("vtkGhostType", np.zeros(count)).astype(np.int64) & _ABSENT
    blocks = []
    for kind, alike in rows_by_value(np.where(absent, _VERTICES[0], types)).items():
        for size, chosen in rows_by_value(sizes[alike]).items() if kind not in _VERTICES else ():
            rows = alike[chosen]
            block = _block(file, kind, nodes[ends[rows, None] - size + np.arange(size)])
            blocks.append((block, np.repeat(rows, len(block.nodes) // len(rows))))
    # VTK's filters add arrays of their own, and gmsh's entities are not its groups.
    data = {k: v for k, v in data.items() if not k.startswith(("vtk", "gmsh:geometrical"))}
    return _Piece(points.astype(np.float64), blocks, data)


def _sized(element: Element, values: np.ndarray, size: int | None) -> np.ndarray:
    if size is not None and len(values) != size:
        name = brief(element.get("Name", ""))
        raise InputError(f"it is damaged: its array {name} has {len(values)} of {size} values")
    return values


def _cell_data(file: VtkFile, piece: Element, count: int) -> Iterator[tuple[str, np.ndarray]]:
    for element in piece.findall("CellData/*"):
        name = element.get("Name", "")
        if name == "HigherOrderDegrees":
            degrees = _sized(element, file.array(element), 3 * count).reshape(-1, 3)
            if np.any((degrees[:, 1] > 0) & (degrees[:, 1] != degrees[:, 0])) or np.any(
                (degrees[:, 2] > 1) & (degrees[:, 2] != degrees[:, 0])
            ):
                raise InputError("its cells have different degrees along different axes")
        elif element.get("NumberOfComponents", "").strip() in ("", "1"):
            if element.get("type") == "Bit":
                continue
            values = file.array(element)
            if element.get("type") == "String":
                words = values.astype(np.uint8).tobytes().split(b"\0")[:-1]
                text = {word: decode(word) for word in set(words)}
                values = np.array([text[word] for word in words], dtype=object)
            yield name, _sized(element, values, count)


def _block(file: VtkFile, kind: int, nodes: Integers) -> Block:
    if kind in _CHAINS and nodes.shape[1] >= _CHAINS[kind][1]:
        kind, size = _CHAINS[kind]
        nodes = np.lib.stride_tricks.sliding_window_view(nodes, size, axis=1).reshape(-1, size)
    size = nodes.shape[1]
    known = dict(_TYPES)
    if shape := _LAGRANGE.get(kind, ""):
        for degree in range(1, MAX_DEGREE[shape] + 1):
            if node_count(shape, degree) > size:
                break
            known[kind, node_count(shape, degree)] = (shape, degree)
    if (kind, size) not in known:
        raise InputError(
            f"it has cells of VTK's type {kind} with {size} nodes, which are not read; ParaView's "
            "filters Triangulate and Tetrahedralize turn them into simplices"
        )
    shape, degree = known[kind, size]
    if kind in _PIXEL_AND_VOXEL:
        return Block(shape, nodes)
    convention = OLD_VTK_LAGRANGE if kind in _LAGRANGE and file.version < (2, 1) else VTK
    # The seventh node of a triangle does not move its sides, and is left out.
    return ordered_block(shape, degree, nodes[:, : node_count(shape, degree)], convention)


def _join(pieces: list[_Piece]) -> np.ndarray:
    """All the points. The blocks are changed to index them, and to share those on the seams."""
    points = np.concatenate([piece.points for piece in pieces])
    if len(pieces) == 1 or not np.isfinite(points).all():
        index = np.arange(len(points))
    else:
        index = _first_copies(points, pieces)
    start = 0
    for piece in pieces:
        piece.blocks = [(replace(b, nodes=index[start + b.nodes]), r) for b, r in piece.blocks]
        start += len(piece.points)
    return points


def _first_copies(points: np.ndarray, pieces: list[_Piece]) -> Integers:
    """For each point, the first at its place if that is in an earlier piece; otherwise itself.

    Points that coincide within one piece stay apart, since they may be the sides of a wall.
    """
    from scipy.spatial import KDTree

    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    used = np.unique(
        np.concatenate(
            [s + b.nodes.ravel() for s, p in zip(starts, pieces, strict=False) for b, _ in p.blocks]
        )
    )
    # Each piece may have computed a shared point for itself, with its own round-off.
    slack = 1e-12 * np.ptp(points, axis=0).max() + 16 * np.spacing(np.abs(points).max())
    places, first, same = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    near = KDTree(places).query(places, k=16, distance_upper_bound=slack)[1]
    earliest = used[np.append(first, len(used) - 1)[near].min(axis=1)[same.ravel()]]
    index = np.arange(len(points))
    joined = np.searchsorted(starts, earliest, "right") < np.searchsorted(starts, used, "right")
    index[used[joined]] = earliest[joined]
    return index
