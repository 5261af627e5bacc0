"""What a mesh file holds, whatever its format, and the limits on reading one."""

import re
import stat
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.resources import require_memory
from fracdolfinx.io.text import decode
from fracdolfinx.mesh.domain import point_text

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


@dataclass
class Block:
    """Elements of one shape and order.

    Attributes:
        shape: A key of `DIMENSION`.
        nodes: A row of point indices per element, in DOLFINx's order, so vertices come first.
        groups: For each group's number, the rows that belong to it.
        degree: Of the geometry. Incomplete elements lack the last nodes, those off their edges.
        values: If cell data were asked for, each element's; NaN where it has none.
    """

    shape: str
    nodes: Integers
    groups: dict[int, Integers] = field(default_factory=dict)
    degree: int = 1
    values: NDArray[np.float64] | None = None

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
    """A file's points, its elements, and the names of its groups by (dimension, number).

    `doubts` are what the reader has to warn of.
    """

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    doubts: list[str] = field(default_factory=list)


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
    return point_text(point)


def is_whole(values: np.ndarray) -> bool:
    """Whether all are whole numbers that a float holds exactly."""
    return bool(np.all((np.abs(values.astype(float)) < 2**53) & (values == np.floor(values))))


def rows_by_value(values: Integers) -> dict[int, Integers]:
    """For each distinct value, the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def require_file(path: Path, limited: bool = True) -> int:
    """Refuse what cannot be a mesh file before reading it, and return its size."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a regular file")
    if status.st_size == 0:
        raise InputError("it is empty")
    if limited and status.st_size > MAX_FILE_BYTES:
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


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of an XML document."""
    # The declaration may name an encoding that the file was not saved in.
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", decode(data))
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which are not expanded")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"it is truncated, or is not XML: {error}") from None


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
