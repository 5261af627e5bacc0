"""What a mesh file holds, whatever its format, and the limits on reading one."""

import stat
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from fracdolfinx.errors import InputError
from fracdolfinx.io.text import decode
from fracdolfinx.resources import require_memory

Integers = NDArray[np.int64]

MAX_FILE_BYTES = 4 * 2**30
# Memory while parsing, per byte of the file: the text, a section's copy, and its numbers.
BYTES_PER_FILE_BYTE = 8
DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
VERTICES = dict(zip(DIMENSION, (1, 2, 3, 4, 4, 8, 6, 5), strict=True))
_COMPLETED = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


@dataclass
class Block:
    """Elements of one shape and order.

    Attributes:
        shape: A key of `DIMENSION`.
        nodes: A row of point indices per element, in DOLFINx's order, so vertices come first.
        groups: For each group's number, the rows that belong to it.
    """

    shape: str
    nodes: Integers
    groups: dict[int, Integers] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The elements' dimension."""
        return DIMENSION[self.shape]

    @property
    def vertices(self) -> Integers:
        """The nodes at the elements' corners."""
        return self.nodes[:, : VERTICES[self.shape]]


@dataclass
class Contents:
    """A file's points, its elements, and the names of its groups by (dimension, number)."""

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str]


def reorder(shape: str, nodes: Integers, permutation: Callable[..., list[int]]) -> Integers:
    """`nodes` in DOLFINx's order, given DOLFINx's `permutation` for the file's convention."""
    if shape in ("point", "prism", "pyramid"):
        return nodes
    count = nodes.shape[1]
    # Serendipity elements are numbered as complete ones without their last nodes.
    complete = permutation(getattr(dmesh.CellType, shape), _COMPLETED.get((shape, count), count))
    return nodes[:, complete[:count]]


def rows_by_value(values: Integers) -> dict[int, Integers]:
    """For each distinct value, the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def require_file(path: Path) -> int:
    """Refuse what cannot be a mesh file before reading it, and return its size."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a regular file")
    if status.st_size == 0:
        raise InputError("it is empty")
    if status.st_size > MAX_FILE_BYTES:
        raise InputError(
            f"it is {status.st_size / 2**30:.3g} GiB; the limit is {MAX_FILE_BYTES / 2**30:g} GiB"
        )
    with path.open("rb") as file:
        start = file.read(200).replace(b"\0", b"")
    if b"version https://git-lfs" in start[:32]:
        raise InputError("it is a Git LFS pointer, not the mesh; fetch it with 'git lfs pull'")
    return status.st_size


def read_bytes(path: Path) -> bytes:
    """The file without a byte-order mark; text saved as UTF-16 or UTF-32 comes back as UTF-8."""
    require_memory(require_file(path) * BYTES_PER_FILE_BYTE, "reading it", "use a coarser mesh")
    data = path.read_bytes()
    # A binary mesh starts with plain text too, and must not be decoded.
    return decode(data).encode() if b"\0" in data[:8] else data.removeprefix(b"\xef\xbb\xbf")


def parse_numbers(text: bytes | str, dtype: type, where: str) -> np.ndarray:
    """The numbers in `text`, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        # NumPy before 2.3 warns and stops short instead, which the callers' counts then catch.
        kind = "a number" if dtype is np.float64 else "a whole number"
        raise InputError(f"{where} holds text that is not {kind}") from None
