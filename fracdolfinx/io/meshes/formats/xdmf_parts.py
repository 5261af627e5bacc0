"""One rank's rows of each array of an XDMF mesh. Nothing here communicates."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.core.routing import share
from fracdolfinx.io.meshes.contents import VERTICES, Block, is_whole, parse_xml, read_bytes
from fracdolfinx.io.meshes.formats import xdmf
from fracdolfinx.io.meshes.formats.hdf5 import read_dataset
from fracdolfinx.io.meshes.node_orders import VTK, ordered_block

# A larger file has its numbers inline.
_MOST_XML_BYTES = 2**24


class NeedsWhole(Exception):
    """The mesh cannot be read in parts, or has a fault that the reader of whole files names."""


@dataclass
class GridPart:
    """Some elements of a grid that has `count`, from row `first` on, with their scalar data."""

    block: Block
    first: int
    count: int
    data: list[tuple[str, np.ndarray]] = field(default_factory=list)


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

    def rows_of(parent: Element | None, width: int) -> tuple[np.ndarray, int, int]:
        """The rows, the number of the first, and how many there are in all."""
        item = None if parent is None else parent.find("DataItem")
        if item is None or len(item) or "Reference" in item.attrib:
            raise NeedsWhole
        count, *others = xdmf.dimensions(item) or [-1]
        if item.get("Format", "").upper() != "HDF" or count < 0 or math.prod(others) != width:
            raise NeedsWhole
        first, last = (min(count, r * share(count, ranks)) for r in (rank, rank + 1))
        values = read_dataset(*xdmf.dataset_of(item, path), part=(first, last, count))
        if math.prod(values.shape[1:]) != width or len(others) > 1:
            raise NeedsWhole
        return values.reshape(last - first, width), first, count

    geometry = grids[0].find("Geometry")
    axes = 0 if geometry is None else xdmf.axis_count(geometry)
    points, _, point_count = rows_of(geometry, axes)
    part = Part(np.pad(points.astype(np.float64), [(0, 0), (0, 3 - axes)]), point_count, [])
    for grid in grids:
        own = grid.find("Geometry") if grid.find("Geometry/DataItem") is not None else geometry
        if own is not geometry and own is not None:
            again, _, count = rows_of(own, xdmf.axis_count(own))
            if count != point_count or not np.array_equal(again, points):
                raise NeedsWhole
        topology = grid.findall("Topology")[0]
        # A mixed topology cannot be cut without reading it from its start.
        if (kind := xdmf.kind_of(topology)) not in xdmf.TYPES:
            raise NeedsWhole
        _, shape, width = xdmf.TYPES[kind]
        nodes, first, count = rows_of(topology, width)
        if not is_whole(nodes) or np.any((nodes < 0) | (nodes >= point_count)):
            raise NeedsWhole
        block = ordered_block(shape, 1 + (width > VERTICES[shape]), nodes.astype(np.int64), VTK)
        found = GridPart(block, first, count)
        for attribute in xdmf.tag_attributes(grid):
            values, _, length = rows_of(attribute, 1)
            if length != count:
                raise NeedsWhole
            found.data.append((attribute.get("Name", ""), values.ravel()))
        part.grids += [found] * (count > 0)
    if not np.isfinite(points).all():
        raise NeedsWhole
    return part
