"""`fields.pvd`, the list of snapshots: whole at every moment, and cheap to extend. For one rank.

Blank lines of one width are kept before the closing tags, and an entry overwrites the next. Such a
write stays within a sector that the file already has, so neither a kill nor a full disk cuts it.
"""

import os
from collections.abc import Callable
from html import escape
from pathlib import Path
from xml.etree import ElementTree

from fracdolfinx.core.errors import InputError
from fracdolfinx.io.folder import replacing, writing

_WIDTH = 128
_OPENING = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="2.2">\n  <Collection>'
_CLOSING = b"  </Collection>\n</VTKFile>\n"


class Collection:
    """Times and the files that belong to them."""

    def __init__(self, path: Path) -> None:
        self._path, self._lines, self._spare = path, [_OPENING], 0

    def stored(self) -> list[tuple[float, str]]:
        """The entries that an earlier run left in the file."""
        if not self._path.exists():
            return []
        try:
            entries = ElementTree.parse(self._path).iter("DataSet")
            return [(float(entry.get("timestep", "")), entry.get("file", "")) for entry in entries]
        except (ElementTree.ParseError, ValueError) as error:
            raise InputError(
                f"{self._path} is damaged ({error}); remove it to resume without"
            ) from None

    def restart(self, entries: list[tuple[float, str]]) -> None:
        """Hold these entries alone. Without any there is no file."""
        self._lines = [_OPENING, *(_line(*entry) for entry in entries)]
        if entries:
            self.trim()
        else:
            with writing(self._path):
                self._path.unlink(missing_ok=True)

    def append(self, t: float, name: str) -> None:
        """Add an entry."""
        self._lines.append(_line(t, name))
        if not self._spare or not self._path.exists():
            # Doubling the room keeps the cost of all the rewrites in proportion.
            self._rewrite(len(self._lines), _padded)
            return
        with writing(self._path), self._path.open("r+b") as file:
            file.seek(_WIDTH * (len(self._lines) - 1))
            file.write(_padded(self._lines[-1]))
            file.flush()
            os.fsync(file.fileno())
        self._spare -= 1

    def trim(self) -> None:
        """Leave out the blanks."""
        self._rewrite(0, lambda line: f"{line}\n".encode())

    def _rewrite(self, spare: int, encode: Callable[[str], bytes]) -> None:
        with replacing(self._path) as file:
            file.writelines(map(encode, self._lines + [""] * spare))
            file.write(_CLOSING)
        self._spare = spare


def _line(t: float, name: str) -> str:
    return f'    <DataSet timestep="{float(t)!r}" part="0" file="{escape(name)}" />'


def _padded(line: str) -> bytes:
    return line.encode().ljust(_WIDTH - 1) + b"\n"
