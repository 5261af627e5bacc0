"""gmsh's mesh formats 2.2 and 4.1.

They are parsed here because gmsh's own reader runs what it does not recognise as a script, and
gives groups to whole entities, whereas format 2.2 gives them to single elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fracdolfinx.core.errors import InputError
from fracdolfinx.io.meshes.contents import (
    Block,
    Contents,
    Integers,
    read_bytes,
    rows_by_value,
)
from fracdolfinx.io.meshes.formats.msh_data import element_data
from fracdolfinx.io.meshes.formats.msh_sections import Numbers, Sections
from fracdolfinx.io.meshes.node_orders import GMSH, node_count, ordered_block
from fracdolfinx.io.text import decode

# gmsh's element types of order 1, 2, ...; and the incomplete ones, of order 2, 3, ...
_COMPLETE = {
    "point": (15,),
    "interval": (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    "triangle": (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    "quadrilateral": (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    "tetrahedron": (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
    "hexahedron": (5, 12, 92, 93, 94, 95, 96, 97, 98),
    "prism": (6, 13),
    "pyramid": (7, 14),
}
_INCOMPLETE = {
    "triangle": (9, 20, 22, 24, 52, 53, 54, 55, 56),
    "quadrilateral": (16, 39, 40, 41, 57, 58, 59, 60, 61),
    "tetrahedron": (11, 137, 32, 33, 79, 80, 81, 82, 83),
    "hexahedron": (17, 99, 100, 101, 102, 103, 104, 105),
    "prism": (18,),
    "pyramid": (19,),
}
_TYPES = {
    number: (shape, degree, table is _COMPLETE)
    for lowest, table in ((2, _INCOMPLETE), (1, _COMPLETE))
    for shape, numbers in table.items()
    for degree, number in enumerate(numbers, lowest)
}
_SECTIONS_4 = ("Nodes", "Elements", "Entities", "PartitionedEntities")
# Format 2.0 gives no dimension. gmsh takes a name without quotes for no name.
_NAME = re.compile(r'\s*(?:([0-3])\s+)?-?(\d{1,10})\b[^"]*(?:"(.*)"[^"]*|"(.*))?')

Entities = dict[tuple[int, int], list[int]]
Nodes = tuple[Integers, np.ndarray]


def read_msh(path: Path, field: str | None = None) -> Contents:
    """The contents of a `.msh` file, with the values of its $ElementData `field`."""
    sections = Sections(read_bytes(path))
    names: list[str] = []
    entities: Entities = {}
    nodes: list[Nodes] = []
    blocks: list[Block] = []
    homes: list[tuple[tuple[int, int], Block]] = []
    for name, body in sections:
        if name == "PhysicalNames":
            names += decode(body).strip().split("\n")[1:]
        elif sections.version < 4 and name in ("Nodes", "ParametricNodes", "Elements"):
            count, data = _split_count(name, body)
            with sections.numbers(name, data) as numbers:
                if name == "Elements":
                    blocks += _elements_2(numbers, count)
                else:
                    nodes.append((_nodes_2 if name == "Nodes" else _parametric_2)(numbers, count))
        elif sections.version >= 4 and name in _SECTIONS_4:
            with sections.numbers(name, body) as numbers:
                if name == "Nodes":
                    nodes += _nodes_4(numbers)
                elif name == "Elements":
                    homes += _elements_4(numbers)
                else:
                    entities |= _entities(numbers, partitioned=name != "Entities")
    for entity, block in homes:
        block.groups = dict.fromkeys(entities.get(entity, []), np.arange(len(block.nodes)))
        blocks.append(block)
    blocks = [block for block in blocks if len(block.nodes)]
    if not blocks or not any(len(tags) for tags, _ in nodes):
        raise InputError(f"it has no {'nodes' if blocks else 'elements'}; it may be truncated")
    _require_cells(max(block.dim for block in blocks), entities)
    # Until here, the blocks' values are their elements' tags.
    tags, values = (None, None) if field is None else element_data(sections, field)
    for block in blocks:
        wanted, block.values = block.values, None
        if tags is not None and values is not None and wanted is not None:
            found = np.minimum(np.searchsorted(tags, wanted), len(tags) - 1)
            block.values = np.where(tags[found] == wanted, values[found], np.nan)
    return Contents(_index_points(nodes, blocks), blocks, _names(names, blocks))


def _require_cells(dim: int, entities: Entities) -> None:
    drawn = max((entity_dim for entity_dim, _ in entities), default=0)
    if drawn > dim:
        kind = ("Curve", "Surface", "Volume")[drawn - 1]
        raise InputError(
            f"its geometry is {drawn}D but it has no {drawn}D cells. Mesh it with 'gmsh -{drawn}', "
            f"and add a Physical {kind}: once there is a group, gmsh saves only what is in one"
        )


def _index_points(nodes: list[Nodes], blocks: list[Block]) -> np.ndarray:
    """The points in the order of their tags, which the blocks' nodes are changed to index."""
    tags = np.concatenate([tags for tags, _ in nodes])
    points = np.concatenate([points for _, points in nodes])
    known, first, same = np.unique(tags, return_index=True, return_inverse=True)
    if len(known) < len(tags):
        moved = np.any(points != points[first][same], axis=1)
        if moved.any():
            raise InputError(f"it is damaged: node {tags[moved][0]} is given at two places")
    for block in blocks:
        found = np.minimum(np.searchsorted(known, block.nodes), len(known) - 1)
        missing = block.nodes[known[found] != block.nodes]
        if len(missing):
            raise InputError(f"it is damaged: an element uses node {missing[0]}, which is missing")
        block.nodes = found
    return points[first]


def _names(lines: list[str], blocks: list[Block]) -> dict[tuple[int, int], str]:
    names: dict[tuple[int, int], str] = {}
    for line in filter(str.strip, lines):
        if not (match := _NAME.fullmatch(line)):
            raise InputError(
                f"it is damaged: {line[:80]!r} in $PhysicalNames is not a dimension, "
                "a number and a quoted name"
            )
        number, name = int(match[2]), match[3] or match[4]
        dims = {int(match[1])} if match[1] else {b.dim for b in blocks if number in b.groups}
        names |= {(dim, number): name for dim in dims if name}
    return names


def _size(kind: int) -> int:
    """The number of nodes of an element type."""
    if kind not in _TYPES:
        raise InputError(
            f"it has elements of gmsh's type {kind}; polygons, polyhedra, and prisms and pyramids "
            "above second order are not read"
        )
    return node_count(*_TYPES[kind])


def _block(kind: int, nodes: Integers, tags: Integers | None = None) -> Block:
    values = None if tags is None else tags.astype(np.float64)
    return replace(ordered_block(*_TYPES[kind][:2], nodes, GMSH), values=values)


def _split_count(name: str, body: bytes) -> tuple[int, bytes]:
    """Format 2.2 starts a section with its count as text, even in a binary file."""
    line = re.match(rb"\s*\+?(\d{1,18})\b[^\n]*\n", body)
    if not line:
        raise InputError(f"it is damaged: its ${name} section does not start with a count")
    return int(line[1]), body[line.end() :]


def _nodes_2(numbers: Numbers, count: int) -> Nodes:
    if numbers.binary:
        record = np.dtype([("tag", numbers.binary["int"]), ("x", numbers.binary["real"], 3)])
        records = numbers.raw(record, count)
        return numbers.whole(records["tag"]), records["x"].astype(np.float64)
    table = numbers.take("real", 4 * count).reshape(-1, 4)
    return numbers.whole(table[:, 0]), table[:, 1:]


def _parametric_2(numbers: Numbers, count: int) -> Nodes:
    """Each node also names its entity, and has one parameter on a curve and two on a surface."""
    tags, points = [], []
    for _ in range(count):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        dim = numbers.take("int", 2)[0]
        numbers.take("real", dim if dim in (1, 2) else 0)
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _elements_2(numbers: Numbers, count: int) -> Iterator[Block]:
    """Text has rows (id, type, tags, *tags, *nodes); binary has (type, n, tags) before n rows."""
    values = numbers.take("int", len(numbers.rest) // (4 if numbers.binary else 1))
    header = slice(0, 3) if numbers.binary else slice(1, 3)
    runs = defaultdict(list)
    while count > 0 and len(values) >= 3:
        first, second, tags = values[:3].tolist()
        kind, repeats = (first, second) if numbers.binary else (second, 1)
        size = _size(kind)
        width = 3 + repeats * (tags + size + bool(numbers.binary))
        if tags < 0 or repeats < 0 or width > len(values):
            break
        records = _leading_run(values, width, header)
        values = values[records.size :]
        rows = records[:, 3:].reshape(-1, tags + size + bool(numbers.binary))
        ids, rows = (rows if numbers.binary else records)[:, 0], rows[:, -tags - size :]
        labels = rows[:, 0] if tags else np.zeros(len(rows), np.int64)
        runs[kind].append((labels, rows[:, tags:], ids))
        count -= len(rows)
    if count or len(values):
        raise numbers.damaged("does not hold the number of elements it announces")
    for kind, pieces in runs.items():
        labels, nodes, ids = (np.concatenate(column) for column in zip(*pieces, strict=True))
        # A group's sign is an orientation, and 0 is no group.
        groups = rows_by_value(np.abs(labels))
        groups.pop(0, None)
        yield replace(_block(kind, nodes, ids), groups=groups)


def _leading_run(values: Integers, width: int, header: slice) -> Integers:
    """The records of `width` numbers at the start of `values` that share the first's header."""
    records = values[: len(values) // width * width].reshape(-1, width)
    window = 16
    while True:
        differs = np.any(records[:window, header] != records[0, header], axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if window >= len(records):
            return records
        window *= 4


def _entities(numbers: Numbers, partitioned: bool) -> Entities:
    """The groups of each (dimension, entity)."""
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    entities = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent_dim = numbers.one("int"), dim
            if partitioned:
                parent_dim = numbers.take("int", 2)[0]
                numbers.take("int", numbers.one("size"))
            numbers.take("real", 6 if dim else 3)
            groups = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            # The seam between two partitions carries the groups of the region that it cuts.
            entities[dim, tag] = groups if parent_dim == dim else []
            if dim:
                numbers.take("int", numbers.one("size"))
    return entities


def _nodes_4(numbers: Numbers) -> Iterator[Nodes]:
    for _ in range(numbers.take("size", 4)[0]):
        dim, _, parametric = numbers.take("int", 3).tolist()
        if dim not in range(4):
            raise numbers.damaged(f"has an entity of dimension {dim}")
        tags = numbers.take("size", numbers.one("size"))
        width = 3 + (dim if parametric else 0)
        yield tags, numbers.take("real", len(tags) * width).reshape(-1, width)[:, :3]


def _elements_4(numbers: Numbers) -> Iterator[tuple[tuple[int, int], Block]]:
    """Blocks, each after the (dimension, entity) that it belongs to."""
    for _ in range(numbers.take("size", 4)[0]):
        dim, entity, kind = numbers.take("int", 3).tolist()
        size = _size(kind)
        table = numbers.take("size", numbers.one("size") * (1 + size)).reshape(-1, 1 + size)
        yield (dim, entity), _block(kind, table[:, 1:], table[:, 0])
