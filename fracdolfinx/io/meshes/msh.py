"""gmsh's mesh formats 2.2 and 4.1.

They are parsed here because gmsh's own reader runs what it does not recognise as a script, and
gives groups to whole entities, whereas format 2.2 gives them to single elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh

from fracdolfinx.errors import InputError
from fracdolfinx.io.meshes.contents import (
    Block,
    Contents,
    Integers,
    read_bytes,
    reorder,
    rows_by_value,
)
from fracdolfinx.io.meshes.msh_sections import Numbers, Sections
from fracdolfinx.io.text import decode

# gmsh's element types of first and second order: shape and number of nodes.
_TYPES = {
    1: ("interval", 2),
    2: ("triangle", 3),
    3: ("quadrilateral", 4),
    4: ("tetrahedron", 4),
    5: ("hexahedron", 8),
    6: ("prism", 6),
    7: ("pyramid", 5),
    8: ("interval", 3),
    9: ("triangle", 6),
    10: ("quadrilateral", 9),
    11: ("tetrahedron", 10),
    12: ("hexahedron", 27),
    13: ("prism", 18),
    14: ("pyramid", 14),
    15: ("point", 1),
    16: ("quadrilateral", 8),
    17: ("hexahedron", 20),
    18: ("prism", 15),
    19: ("pyramid", 13),
}
_NAME = re.compile(r'\s*([0-3])\s+-?(\d{1,10})\s+"(.*)"\s*')

Entities = dict[tuple[int, int], list[int]]
Nodes = tuple[Integers, np.ndarray]


def read_msh(path: Path) -> Contents:
    """The contents of a `.msh` file."""
    sections = Sections(read_bytes(path))
    names: dict[tuple[int, int], str] = {}
    entities: Entities = {}
    nodes: list[Nodes] = []
    blocks: list[Block] = []
    for name, body in sections:
        if name == "PhysicalNames":
            names |= _names(body)
        elif name == "ParametricNodes":
            raise InputError("it has $ParametricNodes; save it with Mesh.SaveParametric = 0")
        elif sections.version < 4 and name in ("Nodes", "Elements"):
            count, data = _split_count(name, body)
            with sections.numbers(name, data) as numbers:
                if name == "Nodes":
                    nodes.append(_nodes_2(numbers, count))
                else:
                    blocks += _elements_2(numbers, count)
        elif name in ("Nodes", "Elements", "Entities", "PartitionedEntities"):
            with sections.numbers(name, body) as numbers:
                if name == "Nodes":
                    nodes += _nodes_4(numbers)
                elif name == "Elements":
                    blocks += _elements_4(numbers, entities)
                else:
                    entities |= _entities(numbers, partitioned=name != "Entities")
    blocks = [block for block in blocks if len(block.nodes)]
    if not blocks or not any(len(tags) for tags, _ in nodes):
        raise InputError(f"it has no {'nodes' if blocks else 'elements'}; it may be truncated")
    _require_cells(max(block.dim for block in blocks), entities)
    return Contents(_index_points(nodes, blocks), blocks, names)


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


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in decode(body).strip().split("\n")[1:]:
        if match := _NAME.fullmatch(line):
            names[int(match[1]), int(match[2])] = match[3]
        elif line.strip():
            raise InputError(
                f"it is damaged: {line[:80]!r} in $PhysicalNames is not a dimension, "
                "a number and a quoted name"
            )
    return names


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(
            f"it has elements of gmsh's type {number}; only first and second order are read"
        )
    return _TYPES[number]


def _split_count(name: str, body: bytes) -> tuple[int, bytes]:
    """Format 2.2 starts a section with its count as text, even in a binary file."""
    line = re.match(rb"\s*(\d{1,18})[ \t]*\r?\n", body)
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


def _elements_2(numbers: Numbers, count: int) -> Iterator[Block]:
    """Text has rows (id, type, tags, *tags, *nodes); binary has (type, n, tags) before n rows."""
    values = numbers.take("int", len(numbers.rest) // (4 if numbers.binary else 1))
    header = slice(0, 3) if numbers.binary else slice(1, 3)
    runs = defaultdict(list)
    while count > 0 and len(values) >= 3:
        first, second, tags = values[:3].tolist()
        kind, repeats = (first, second) if numbers.binary else (second, 1)
        size = _type(kind)[1]
        width = 3 + repeats * (tags + size + bool(numbers.binary))
        if tags < 0 or repeats < 0 or width > len(values):
            break
        records = _leading_run(values, width, header)
        values = values[records.size :]
        rows = records[:, 3:].reshape(-1, tags + size + bool(numbers.binary))[:, -tags - size :]
        runs[kind].append((rows[:, 0] if tags else np.zeros(len(rows), np.int64), rows[:, tags:]))
        count -= len(rows)
    if count or len(values):
        raise numbers.damaged("does not hold the number of elements it announces")
    for kind, pieces in runs.items():
        labels, nodes = (np.concatenate(column) for column in zip(*pieces, strict=True))
        # A group's sign is an orientation, and 0 is no group.
        groups = rows_by_value(np.abs(labels))
        groups.pop(0, None)
        yield Block(_TYPES[kind][0], reorder(_TYPES[kind][0], nodes, cell_perm_gmsh), groups)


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


def _elements_4(numbers: Numbers, entities: Entities) -> Iterator[Block]:
    for _ in range(numbers.take("size", 4)[0]):
        dim, entity, kind = numbers.take("int", 3).tolist()
        shape, size = _type(kind)
        table = numbers.take("size", numbers.one("size") * (1 + size)).reshape(-1, 1 + size)
        groups = dict.fromkeys(entities.get((dim, entity), []), np.arange(len(table)))
        yield Block(shape, reorder(shape, table[:, 1:], cell_perm_gmsh), groups)
