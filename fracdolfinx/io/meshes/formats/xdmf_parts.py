"""One rank's rows of each array of an XDMF mesh. Nothing here communicates."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.core.routing import share
from fracdolfinx.io.meshes.contents import (
    DIMENSION,
    VERTICES,
    Block,
    Integers,
    is_whole,
    parse_xml,
    read_bytes,
)
from fracdolfinx.io.meshes.formats import xdmf
from fracdolfinx.io.meshes.formats.hdf5 import read_dataset
from fracdolfinx.io.meshes.node_orders import VTK, ordered_block

# A larger file has its numbers inline.
_MOST_XML_BYTES = 2**24
# Of a mixed topology: the numbers read at once, and the elements compared at once.
_WINDOW, _ELEMENTS_AT_ONCE = 2**20, 2**10
_LONGEST_ELEMENT = 2 + max(size for _, size in xdmf.CODES.values())


class NeedsWhole(Exception):
    """The mesh cannot be read in parts, or has a fault that the reader of whole files names."""


@dataclass
class GridPart:
    """Of a grid's `count` elements of one type, some from number `first` on.

    `data` has their scalar values by name, or None where some are not whole.
    """

    block: Block
    first: int
    count: int
    data: list[tuple[str, Integers | None]]


@dataclass
class Part:
    """Consecutive points of `point_count`, as `routing.share` cuts them, and rows of each grid."""

    points: np.ndarray
    point_count: int
    grids: list[GridPart]


def outline(path: Path) -> list[Element]:
    """The file's grids."""
    if path.stat().st_size > _MOST_XML_BYTES:
        raise NeedsWhole
    return xdmf.mesh_grids(parse_xml(read_bytes(path)))


def read_part(path: Path, grids: list[Element], rank: int, ranks: int) -> Part:
    """The share of one of so many ranks."""

    def points_of(geometry: Element | None) -> tuple[np.ndarray, int]:
        array = _Array(path, geometry, 0 if geometry is None else xdmf.axis_count(geometry))
        points = array.read(*array.run(rank, ranks)).astype(np.float64)
        return np.pad(points, [(0, 0), (0, 3 - array.width)]), array.count

    part = Part(*points_of(grids[0].find("Geometry")), [])
    if not np.isfinite(part.points).all():
        raise NeedsWhole
    for grid in grids:
        if grid is not grids[0] and grid.find("Geometry/DataItem") is not None:
            points, count = points_of(grid.find("Geometry"))
            if count != part.point_count or not np.array_equal(points, part.points):
                raise NeedsWhole
        topology = grid.findall("Topology")[0]
        if (kind := xdmf.kind_of(topology)) == "mixed":
            pieces = _unmixed(_Array(path, topology, 1), rank, ranks)
        elif kind in xdmf.TYPES:
            array = _Array(path, topology, xdmf.TYPES[kind][2])
            first, last = array.run(rank, ranks)
            nodes, rows = array.whole_numbers(first, last), np.arange(first, last)
            pieces = [_Piece(xdmf.TYPES[kind][1], nodes, rows, first, array.count)]
        else:
            raise NeedsWhole
        part.grids += _with_data(path, grid, pieces, part.point_count)
    return part


class _Array:
    """An element's data in an HDF5 file, as `count` rows of `width` numbers."""

    def __init__(self, path: Path, parent: Element | None, width: int) -> None:
        item = None if parent is None else parent.find("DataItem")
        if item is None or len(item) or "Reference" in item.attrib:
            raise NeedsWhole
        self.count, *others = xdmf.dimensions(item) or [-1]
        in_rows = self.count >= 0 and len(others) <= 1 and math.prod(others) == width
        if item.get("Format", "").upper() != "HDF" or not in_rows:
            raise NeedsWhole
        self.width, self._dataset = width, xdmf.dataset_of(item, path)

    def run(self, rank: int, ranks: int) -> tuple[int, int]:
        length = share(self.count, ranks)
        return min(self.count, rank * length), min(self.count, (rank + 1) * length)

    def read(self, first: int, last: int) -> np.ndarray:
        values = read_dataset(*self._dataset, part=(first, last, self.count))
        if math.prod(values.shape[1:]) != self.width:
            raise NeedsWhole
        return values.reshape(last - first, self.width)

    def whole_numbers(self, first: int, last: int) -> Integers:
        if not is_whole(values := self.read(first, last)):
            raise NeedsWhole
        return values.astype(np.int64, copy=False)


class _Piece(NamedTuple):
    """Elements of one type, at these `rows` of their grid. `first` and `total` go by type."""

    shape: str
    nodes: Integers
    rows: Integers
    first: int
    total: int


def _unmixed(array: _Array, rank: int, ranks: int) -> list[_Piece]:
    """The elements that begin in the rank's run of a mixed topology.

    Only the codes before an element show where it begins, so all are scanned, a window at a time.
    """
    low, high = array.run(rank, ranks)
    found: dict[int, list[tuple[Integers, Integers]]] = defaultdict(list)
    before: Counter[int] = Counter()
    counts: Counter[int] = Counter()
    position = end = 0
    while position < array.count:
        if position + _LONGEST_ELEMENT > end < array.count:
            start, end = position, min(position + _WINDOW, array.count)
            window = array.whole_numbers(start, end).ravel()
        if (code := int(window[position - start])) not in xdmf.CODES:
            raise NeedsWhole
        # A point or a line has its number of nodes after its code, and the two are equal.
        heads = 1 + (code <= 2)
        stride = heads + xdmf.CODES[code][1]
        length = min((end - position) // stride, _ELEMENTS_AT_ONCE)
        elements = window[position - start :][: length * stride].reshape(length, stride)
        length = int(np.append(np.all(elements[:, :heads] == code, axis=1), False).argmin())
        if not length:
            raise NeedsWhole
        first, last = np.searchsorted(position + stride * np.arange(length), [low, high]).tolist()
        if first < last or code not in found:
            rows = counts.total() + np.arange(first, last)
            found[code].append((elements[first:last, heads:].copy(), rows))
        before[code] += first
        counts[code] += length
        position += length * stride
    return [
        _Piece(xdmf.CODES[code][0], nodes, rows, before[code], counts[code])
        for code, runs in found.items()
        for nodes, rows in [map(np.concatenate, zip(*runs, strict=True))]
    ]


def _with_data(path: Path, grid: Element, pieces: list[_Piece], points: int) -> list[GridPart]:
    if len({DIMENSION[piece.shape] for piece in pieces}) < len(pieces):
        raise NeedsWhole
    first = min((piece.rows[0] for piece in pieces if len(piece.rows)), default=0)
    data = []
    for attribute in xdmf.tag_attributes(grid):
        if (array := _Array(path, attribute, 1)).count != sum(piece.total for piece in pieces):
            raise NeedsWhole
        values = array.read(int(first), int(first) + sum(len(piece.rows) for piece in pieces))
        data.append((attribute.get("Name", ""), values.ravel() if is_whole(values) else None))
    parts = []
    for shape, nodes, rows, before, count in pieces:
        if np.any((nodes < 0) | (nodes >= points)):
            raise NeedsWhole
        block = ordered_block(shape, 1 + (nodes.shape[1] > VERTICES[shape]), nodes, VTK)
        own = [(name, None if v is None else v[rows - first].astype(np.int64)) for name, v in data]
        parts += [GridPart(block, before, count, own)] * (count > 0)
    return parts
