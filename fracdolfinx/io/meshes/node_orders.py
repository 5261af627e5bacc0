"""The orders in which gmsh, VTK and DOLFINx list the nodes of an element of any degree.

A node is named by its lattice point: its reference coordinates times the degree.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import basix
import numpy as np

from fracdolfinx.io.meshes.contents import DIMENSION, VERTICES, Block, Integers

# The vertices' reference coordinates, in the order that gmsh and VTK share.
_CORNERS = {
    "interval": "0 1",
    "triangle": "00 10 01",
    "quadrilateral": "00 10 11 01",
    "tetrahedron": "000 100 010 001",
    "hexahedron": "000 100 110 010 001 101 111 011",
    "prism": "000 100 010 001 101 011",
    "pyramid": "000 100 110 010 001",
}
# Simplices, quadrilaterals and hexahedra hold a copy of themselves with this much less degree.
_SHRINKAGE = {"triangle": 3, "quadrilateral": 2, "tetrahedron": 4, "hexahedron": 2}
MAX_DEGREE = dict.fromkeys(DIMENSION, 10) | {"prism": 2, "pyramid": 2}


@dataclass(frozen=True, eq=False)
class Convention:
    """How a format numbers the nodes that follow the vertices.

    Attributes:
        parts: For each shape its edges and then its faces, each spelled as its vertices.
        nested: Whether the inside of a quadrilateral or a hexahedron is numbered as a smaller one,
            and not row by row.
    """

    parts: dict[str, str]
    nested: bool


GMSH = Convention(
    {
        "interval": "01",
        "triangle": "01 12 20",
        "quadrilateral": "01 12 23 30",
        "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
        "prism": "01 02 03 12 14 25 34 35 45 0143 0352 1254",
        "pyramid": "01 03 04 12 14 23 24 34 0321",
    },
    nested=True,
)
VTK = Convention(
    {
        "interval": "01",
        "triangle": "01 12 20",
        "quadrilateral": "01 12 32 03",
        "tetrahedron": "01 12 20 03 13 23 013 231 032 021",
        "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0374 1265 0154 3267 0123 4567",
        "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
        "pyramid": "01 12 23 30 04 14 24 34 0123",
    },
    nested=False,
)
# Before version 2.1 of VTK's files, two edges of a Lagrange hexahedron had each other's place.
OLD_VTK_LAGRANGE = replace(
    VTK, parts=VTK.parts | {"hexahedron": VTK.parts["hexahedron"].replace("26 37", "37 26")}
)


@cache
def lattice(shape: str, degree: int) -> Integers:
    """The lattice points in DOLFINx's order: vertices, then edges, faces and the inside."""
    element = basix.create_element(
        basix.ElementFamily.P,
        getattr(basix.CellType, shape),
        degree,
        basix.LagrangeVariant.equispaced,
    )
    return np.rint(element.points * degree).astype(np.int64)


def node_count(shape: str, degree: int, complete: bool = True) -> int:
    """An element's nodes. An incomplete one has them only on its vertices and edges."""
    if shape == "point":
        return 1
    if complete:
        return len(lattice(shape, degree))
    return VERTICES[shape] + (degree - 1) * sum(len(p) == 2 for p in GMSH.parts[shape].split())


def positions(points: Integers, among: Integers) -> list[int]:
    """The row of `among` that equals each row of `points`."""
    rows = {point: row for row, point in enumerate(map(tuple, among.tolist()))}
    return [rows[point] for point in map(tuple, points.tolist())]


def ordered_block(shape: str, degree: int, nodes: Integers, convention: Convention) -> Block:
    """Elements, complete or not, whose nodes are listed in a format's order."""
    if shape != "point":
        nodes = nodes[:, _permutation(shape, degree, convention)[: nodes.shape[1]]]
    return Block(shape, nodes, degree=degree)


@cache
def _permutation(shape: str, degree: int, convention: Convention) -> list[int]:
    return positions(lattice(shape, degree), _listed(shape, degree, convention))


def _listed(shape: str, degree: int, convention: Convention) -> Integers:
    corners = np.array([list(map(int, corner)) for corner in _CORNERS[shape].split()])
    if degree <= 0:
        return corners[: int(degree == 0)]
    pieces = [degree * corners]
    for part in convention.parts[shape].split():
        first, *others = corners[list(map(int, part))]
        if len(part) == 2:
            inside, axes = np.arange(1, degree)[:, None], [others[0] - first]
        else:
            inside = _inside("triangle" if len(part) == 3 else "quadrilateral", degree, convention)
            axes = [others[0] - first, others[-1] - first]
        pieces.append(degree * first + inside @ np.array(axes))
    if shape in _SHRINKAGE:
        pieces.append(_inside(shape, degree, convention))
    return np.concatenate(pieces)


def _inside(shape: str, degree: int, convention: Convention) -> Integers:
    if convention.nested or shape in ("triangle", "tetrahedron"):
        return 1 + _listed(shape, degree - _SHRINKAGE[shape], convention)
    rows = list(product(range(1, degree), repeat=DIMENSION[shape]))
    return np.array(rows, dtype=np.int64).reshape(-1, DIMENSION[shape])[:, ::-1]
