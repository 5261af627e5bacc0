"""XDMF meshes and their tags, as DOLFINx and meshio write them."""

import math
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.core.errors import InputError, brief, require_choice
from fracdolfinx.io.meshes.contents import (
    VERTICES,
    Block,
    Contents,
    Integers,
    is_whole,
    parse_numbers,
    parse_xml,
    read_bytes,
)
from fracdolfinx.io.meshes.formats.hdf5 import read_dataset
from fracdolfinx.io.meshes.node_orders import VTK, ordered_block
from fracdolfinx.io.meshes.tag_sets import TagSet, add_groups

# XDMF's topologies: the code in a mixed topology, the shape and the number of nodes.
TYPES = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "interval", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quadrilateral", 4),
    "tetrahedron": (6, "tetrahedron", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "prism", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "interval", 3),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "tetrahedron_10": (38, "tetrahedron", 10),
    "hexahedron_20": (48, "hexahedron", 20),
    "hexahedron_27": (50, "hexahedron", 27),
}
CODES = {code: (shape, size) for code, shape, size in TYPES.values()}
# A block, and where its elements stand in their grid.
Placed = tuple[Block, Integers]


def read_xdmf(path: Path, field: str | None = None) -> Contents:
    """The first mesh of an XDMF file, with the whole numbers on its cells and facets as groups.

    Its elements have the values of the cell data `field`.
    """
    root = parse_xml(read_bytes(path))
    grids = mesh_grids(root)
    home, attribute = (None, None) if field is None else _field(root, grids, field)
    points = _points(grids[0], path)
    blocks: list[Block] = []
    tag_sets: dict[int, list[TagSet]] = defaultdict(list)
    for grid in grids:
        own_points = grid is not grids[0] and grid.find("Geometry/DataItem") is not None
        if own_points and not np.array_equal(_points(grid, path), points):
            raise InputError(
                f"it holds a second mesh, {brief(grid.get('Name'))}; keep one to a file"
            )
        placed = _topology(grid, path, len(points))
        blocks += [block for block, _ in placed]
        count = sum(len(rows) for _, rows in placed)
        if grid is home and attribute is not None:
            data = _cell_values(attribute, path, count).astype(np.float64)
            for block, rows in placed:
                block.values = data[rows]
        for name, values in _tags(grid, path, count):
            for dim in {block.dim for block, _ in placed}:
                tagged = [(block, values[rows]) for block, rows in placed if block.dim == dim]
                tag_sets[dim].append((name, tagged))
    contents = Contents(points, blocks, {})
    add_groups(contents, tag_sets)
    return contents


def _field(root: Element, grids: list[Element], field: str) -> tuple[Element, Element]:
    """The grid whose elements have this cell data, and its attribute."""
    found = defaultdict(list)
    for grid in root.iter("Grid"):
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            if attribute.get("AttributeType", "Scalar") == "Scalar":
                found[attribute.get("Name", "")].append((grid, attribute))
    require_choice("scalar cell data", field, found)
    (grid, attribute), *others = found[field]
    if others:
        raise InputError(f"it has {brief(field)} at several times or on several grids; keep one")
    # DOLFINx writes a Function in a grid that only refers to the mesh's.
    return (grid if grid.find("Topology") is not None else grids[0]), attribute


def mesh_grids(root: Element) -> list[Element]:
    """The grids of the first mesh."""
    grids = root.findall("Domain/Grid[Topology]") or root.findall("Domain//Grid[Topology]")[:1]
    if root.tag != "Xdmf" or not grids:
        raise InputError("it is XML, but holds no XDMF grid with a topology")
    return grids


def _points(grid: Element, path: Path) -> np.ndarray:
    geometry = grid.find("Geometry")
    if geometry is None:
        raise InputError("its first grid has no geometry")
    axes = axis_count(geometry)
    points = _rows(_data(geometry, path), axes).astype(np.float64)
    return np.pad(points, [(0, 0), (0, 3 - axes)])


def axis_count(geometry: Element) -> int:
    """How many coordinates a point has."""
    axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry has type {brief(axes)}; only X, XY and XYZ are read")
    return len(axes)


def kind_of(topology: Element) -> str:
    """Its type, as `TYPES` spells it."""
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _topology(grid: Element, path: Path, points: int) -> list[Placed]:
    topology = grid.findall("Topology")[0]
    kind = kind_of(topology)
    if kind != "mixed" and kind not in TYPES:
        raise InputError(
            f"it has cells of type {brief(kind)}; only first and second order are read"
        )
    data = _data(topology, path)
    if not is_whole(data):
        raise InputError("it is damaged: its topology has fractions")
    data = data.astype(np.int64)
    if kind == "mixed":
        pieces = _unmix(data.ravel())
    else:
        nodes = _rows(data, TYPES[kind][2])
        pieces = [(TYPES[kind][1], nodes, np.arange(len(nodes)))]
    for _, nodes, _ in pieces:
        missing = nodes[(nodes < 0) | (nodes >= points)]
        if len(missing):
            raise InputError(f"it is damaged: a cell uses point {missing[0]}, which is missing")
    return [
        (ordered_block(shape, 1 + (nodes.shape[1] > VERTICES[shape]), nodes, VTK), rows)
        for shape, nodes, rows in pieces
        if len(rows)
    ]


def _unmix(data: Integers) -> list[tuple[str, Integers, Integers]]:
    """Each element is its code, a count if it is a point or a line, and its nodes."""
    found = defaultdict(list)
    position = row = 0
    while position < len(data):
        code = int(data[position])
        if code not in CODES:
            raise InputError(f"its mixed topology has cells of type {code}, which are not read")
        start = position + (2 if code <= 2 else 1)
        found[code].append((start, row))
        position, row = start + CODES[code][1], row + 1
        if position > len(data) or (code <= 2 and data[start - 1] != code):
            raise InputError("its mixed topology is damaged, or has lines of several segments")
    pieces = []
    for code, elements in found.items():
        (shape, size), (starts, rows) = CODES[code], np.array(elements).T
        pieces.append((shape, data[starts[:, None] + np.arange(size)], rows))
    return pieces


def tag_attributes(grid: Element) -> list[Element]:
    """The cell data that are tags if their values are whole."""
    return [
        attribute
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.get("Name") != "gmsh:geometrical"
        and attribute.get("AttributeType", "Scalar") == "Scalar"
    ]


def _tags(grid: Element, path: Path, cells: int) -> list[tuple[str, Integers]]:
    return [
        (attribute.get("Name", ""), values.astype(np.int64))
        for attribute in tag_attributes(grid)
        if is_whole(values := _cell_values(attribute, path, cells))
    ]


def _cell_values(attribute: Element, path: Path, cells: int) -> np.ndarray:
    values, name = _data(attribute, path).ravel(), attribute.get("Name", "")
    if len(values) != cells:
        raise InputError(f"it is damaged: {brief(name)} has {len(values)} of {cells} values")
    return values


def _data(parent: Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or len(item) or "Reference" in item.attrib:
        raise InputError(f"its {parent.tag} has no plain DataItem; references are not followed")
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    if storage == "XML":
        values = parse_numbers(text, np.float64, f"its {parent.tag}")
    elif storage == "HDF":
        values = read_dataset(*dataset_of(item, path))
    else:
        raise InputError(f"its data have format {brief(storage)}; only XML and HDF are read")
    shape = dimensions(item)
    if math.prod(shape) != values.size or min(shape, default=0) < 0:
        raise InputError(
            f"it is damaged: its {parent.tag} announces {math.prod(shape)} numbers "
            f"and has {values.size}"
        )
    return values.reshape(shape)


def dataset_of(item: Element, path: Path) -> tuple[Path, str]:
    """The HDF5 file that a DataItem names, and the dataset in it."""
    text = (item.text or "").strip()
    file, _, dataset = text.rpartition(":/" if ":/" in text else ":")
    return path.parent / file, dataset


def dimensions(item: Element) -> list[int]:
    """The shape that a DataItem announces."""
    return parse_numbers(item.get("Dimensions", ""), np.int64, "a Dimensions attribute").tolist()


def _rows(values: np.ndarray, width: int) -> np.ndarray:
    if values.size % width or (values.ndim == 2 and values.shape[1] != width):
        raise InputError(f"it is damaged: an array of shape {values.shape} needs rows of {width}")
    return values.reshape(-1, width)
