"""Arrays that only ever grow, in a file that only ever grows. For one rank.

Each addition holds, for each array in turn, a 64-bit count and that many new values. A checkpoint
keeps the length and the checksum that the file had, so what a killed run added later is ignored.
"""

import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.io.folder import writing


class Journal:
    """Writes one path, from its start or from where `read` stopped."""

    def __init__(self, path: Path) -> None:
        self._path, self._bytes, self._checksum = path, 0, 0
        self._counts: dict[str, int] = {}

    def extend(self, arrays: Mapping[str, Array]) -> dict[str, Any]:
        """Add the values that are new, and return the mark from which `read` restores them all."""
        with writing(self._path), self._path.open("ab") as file:
            file.truncate(self._bytes)
            for key, values in arrays.items():
                new = values[self._counts.get(key, 0) :]
                data = len(new).to_bytes(8, "little") + new.astype("<f8").tobytes()
                file.write(data)
                self._bytes += len(data)
                self._counts[key], self._checksum = len(values), zlib.crc32(data, self._checksum)
            file.flush()
            os.fsync(file.fileno())
        return {"entries": list(arrays), "bytes": self._bytes, "crc32": self._checksum}

    def read(self, mark: Mapping[str, Any]) -> dict[str, Array]:
        """The arrays as they were at the mark."""
        if not self._path.exists():
            raise ValueError(f"{self._path.name} belongs beside it, and is missing")
        with self._path.open("rb") as file:
            data = file.read(mark["bytes"])
        if len(data) != mark["bytes"] or zlib.crc32(data) != mark["crc32"]:
            raise ValueError(f"{self._path.name} fails its checksum")
        parts: dict[str, list[Array]] = {key: [] for key in mark["entries"]}
        position = 0
        while position < len(data):
            for pieces in parts.values():
                count = int.from_bytes(data[position : position + 8], "little")
                pieces.append(np.frombuffer(data, "<f8", count, position + 8))
                position += 8 * (1 + count)
        arrays = {key: np.concatenate(pieces) for key, pieces in parts.items()}
        self._bytes, self._checksum = mark["bytes"], mark["crc32"]
        self._counts = {key: len(values) for key, values in arrays.items()}
        return arrays

    def remove(self) -> None:
        """Delete the file, once no checkpoint needs it."""
        self._bytes, self._checksum, self._counts = 0, 0, {}
        with writing(self._path):
            self._path.unlink(missing_ok=True)
