"""The sections of a gmsh file, and the numbers in them, as text or binary."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fracdolfinx.core.errors import InputError
from fracdolfinx.io.meshes.contents import parse_numbers

_HEADING = re.compile(rb"\$(\w{1,60})[^\n]*\n")
_NEXT_HEADING = re.compile(rb"\n[ \t]*(?=\$)")
_FORMAT = re.compile(
    rb"\s*(\+?\d{1,9}(?:\.\d*)?(?:[eE][-+]?\d+)?)[ \t]+([01])[ \t]+(\d{1,9})\b[^\n]*\n"
)
_SAVE_AS = "save it from gmsh as version 4.1 or 2.2"


class Numbers:
    """A section's numbers, taken in order. A kind is "int", "size" or "real"."""

    def __init__(self, name: str, values: np.ndarray, binary: dict[str, np.dtype] | None) -> None:
        self.name = name
        self.binary = binary
        self.rest = values

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers."""
        values = self.raw(self.binary[kind] if self.binary else None, count)
        return values.astype(np.float64) if kind == "real" else self.whole(values)

    def one(self, kind: str) -> int:
        """The next number, a whole one."""
        return int(self.take(kind, 1)[0])

    def raw(self, dtype: np.dtype | None, count: int) -> np.ndarray:
        """The next `count` binary records of `dtype`, or with None, numbers of the text."""
        length = int(count) * (dtype.itemsize if dtype is not None else 1)
        if not 0 <= length <= len(self.rest):
            raise self.damaged("holds less than it announces")
        values, self.rest = self.rest[:length], self.rest[length:]
        return values if dtype is None else values.view(dtype)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """`values` as integers."""
        if values.dtype.kind == "f" and not np.all(
            (np.abs(values) <= 2**53) & (values == np.floor(values))
        ):
            raise self.damaged("has a fraction where a whole number belongs")
        return values.astype(np.int64)

    def damaged(self, fault: str) -> InputError:
        """The error for a section that breaks the format."""
        return InputError(f"it is damaged: its ${self.name} section {fault}")


class Sections:
    """A gmsh file whose header has been checked. Iterating gives (name, body) of each section."""

    def __init__(self, data: bytes) -> None:
        if b"\n" not in data[:200]:
            data = data.replace(b"\r", b"\n")
        self.data = data
        self.binary: dict[str, np.dtype] | None = None
        heading = _HEADING.match(data[:1000].lstrip())
        if heading and heading[1] == b"NOD":
            raise InputError(f"it has gmsh's format 1; {_SAVE_AS}")
        if not heading or heading[1] not in (b"MeshFormat", b"Comments"):
            raise InputError(
                "it does not start with $MeshFormat, so it is not a gmsh mesh. "
                "If it is a gmsh script that you trust, name it .geo"
            )
        body = next((body for name, body in self if name == "MeshFormat"), b"")
        header = _FORMAT.match(body)
        if not header:
            raise InputError("it is damaged: its $MeshFormat section is not understood")
        self.version = float(header[1])
        if not (2 <= self.version < 3 or 4.1 <= self.version < 5):
            raise InputError(f"it has gmsh's format {header[1].decode()}; {_SAVE_AS}")
        if header[2] == b"1":
            order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(body[header.end() :][:4])
            if order is None or int(header[3]) not in (4, 8):
                raise InputError("it is damaged: its binary $MeshFormat section is not understood")
            codes = {"int": "i4", "size": f"i{int(header[3])}", "real": "f8"}
            self.binary = {kind: np.dtype(order + code) for kind, code in codes.items()}

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        # As in gmsh, text between the sections is passed over.
        position = self.data.find(b"$")
        while position >= 0:
            heading = _HEADING.match(self.data, position)
            if not heading:
                raise InputError(
                    f"it is truncated or damaged: no section starts at byte {position}"
                )
            name, end = heading[1].decode(), heading.end()
            if not name.upper().startswith("END"):
                end = self._end(name, heading.end())
                yield name, self.data[heading.end() : end]
                if self.data.startswith(b"$End" + heading[1], end):
                    end += len(b"$End" + heading[1])
            position = self._next_heading(end - 1)

    def _next_heading(self, start: int) -> int:
        found = _NEXT_HEADING.search(self.data, start)
        return found.end() if found else -1

    def _end(self, name: str, start: int) -> int:
        """Where a section's body ends: at its closing line, or lacking one, at the next heading."""
        end = self.data.find(f"$End{name}".encode(), start)
        if end < 0 and not self.binary:
            end = self._next_heading(start - 1)
        if end < 0:
            raise InputError(f"it is truncated: its ${name} section has no $End{name}")
        return end

    @contextmanager
    def numbers(self, name: str, body: bytes) -> Iterator[Numbers]:
        """A section's numbers, all of which the caller must take."""
        if self.binary:
            values = np.frombuffer(body, np.uint8)
        else:
            dtype = np.int64 if name == "Elements" else np.float64
            values = parse_numbers(body, dtype, f"its ${name} section")
        numbers = Numbers(name, values, self.binary)
        yield numbers
        if numbers.rest.tobytes().strip() if self.binary else len(numbers.rest):
            raise numbers.damaged("holds more than it announces")
