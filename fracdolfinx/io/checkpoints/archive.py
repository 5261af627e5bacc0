"""A snapshot of a run in one file that any number of ranks can read.

The file is a ZIP archive, whose checksums reveal damage. It holds `header.json` and a `.npy` array
for each entry. The columns of arrays over unknowns are sorted by `last_appearances`.
Every rank reads and writes a part of those arrays, so the archive is not compressed.
Entries that grow with every step may be in a journal beside it instead.
"""

import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.lib import format as npy

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import on_root, together
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.io.checkpoints.journal import Journal
from fracdolfinx.io.checkpoints.shared_file import Columns, SharedFile
from fracdolfinx.io.folder import replacing, writing

FORMAT, VERSION = "fracdolfinx checkpoint", 1
_VERSION_WITH_JOURNAL = 2
# A record of fewer values is cheap to write again, however small the state is.
_SHORT_RECORD = 2**11
# The end of a member's header in a ZIP archive: the lengths of the two fields that follow it.
_MEMBER_HEADER = struct.Struct("<26xHH")


def peek(path: Path) -> dict[str, Any]:
    """A file's header, unchecked; empty if there is none to read."""
    # A damaged archive can fail anywhere in zipfile or json, with any kind of error.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        return {**header, "problem": dict(header["problem"])}
    return {}


class Archive:
    """Reads and writes one path for one run. All methods are collective."""

    def __init__(
        self, path: Path, comm: MPI.Comm, space_of: Callable[[str], fem.FunctionSpace]
    ) -> None:
        self._path, self._comm, self._space_of = path, comm, space_of
        self._columns: dict[int, Columns] = {}
        self._journal = Journal(path.with_name(f"{path.name}.journal"))

    def _columns_of(self, key: str) -> Columns:
        V = self._space_of(key)
        if id(V) not in self._columns:
            self._columns[id(V)] = Columns(V)
        return self._columns[id(V)]

    def write(
        self, header: dict[str, Any], snapshot: Snapshot, growing: Sequence[str] = ()
    ) -> None:
        """Replace the file. If that fails, the old one stays whole.

        The entries named in `growing` go to the journal once they outweigh the others, so that
        all the checkpoints of a run cost in proportion to their number.
        """
        arrays = {key: np.asarray(value, dtype="<f8") for key, value in snapshot.items()}
        sizes = {
            key: len(array) * self._columns_of(key).count if array.ndim == 2 else array.size
            for key, array in arrays.items()
        }
        record = sum(sizes.pop(key) for key in growing)
        header = {"format": FORMAT, "version": VERSION} | header
        if self._comm.bcast(record > max(sum(sizes.values()), _SHORT_RECORD)):
            grown = {key: arrays.pop(key) for key in growing}
            mark = on_root(self._comm, lambda: self._journal.extend(grown))
            header |= {"version": _VERSION_WITH_JOURNAL, "journal": mark}
        rows = {key: len(array) if array.ndim == 2 else None for key, array in arrays.items()}
        header["entries"] = rows
        self._store(header, arrays)
        if "journal" not in header:
            on_root(self._comm, self._journal.remove)

    def _store(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        """All ranks fill in the arrays over unknowns; then rank 0 adds the rest, and commits."""
        comm, guard = self._comm, partial(writing, self._path)
        with ExitStack() as committing:
            with together(comm):
                file = None if comm.rank else committing.enter_context(replacing(self._path))
            with ExitStack() as stack:
                name = Path(file.name) if file else self._path
                shared, members, end = SharedFile(comm, name, os.O_WRONLY, guard, stack), [], 0
                for key, array in arrays.items():
                    if array.ndim == 2:
                        columns, info = self._columns_of(key), zipfile.ZipInfo(f"{key}.npy")
                        opening = _npy_header((len(array), columns.count))
                        size = 8 * len(array) * columns.count
                        info.file_size = info.compress_size = len(opening) + size
                        info.header_offset, info.CRC, info.external_attr = end, 0, 0o600 << 16
                        offset = end + len(info.FileHeader(zip64=True)) + len(opening)
                        info.CRC = shared.write(offset, array, columns, zlib.crc32(opening))
                        members.append((info, opening))
                        end = offset + size
                shared.flush()
            with together(comm), committing.pop_all():
                if file is not None:
                    for info, opening in members:
                        file.seek(info.header_offset)
                        file.write(info.FileHeader(zip64=True) + opening)
                    file.seek(end)
                    with zipfile.ZipFile(file, "w") as archive:
                        archive.filelist.extend(info for info, _ in members)
                        archive.writestr("header.json", json.dumps(header))
                        for key, array in arrays.items():
                            if array.ndim != 2:
                                data = _npy_header(array.shape) + array.tobytes()
                                archive.writestr(f"{key}.npy", data)

    def read_header(self) -> dict[str, Any]:
        """The header of a file that has all its entries. Their checksums are left to `read`."""

        def read() -> dict[str, Any]:
            with self._reading(), zipfile.ZipFile(self._path) as archive:
                header = json.loads(archive.read("header.json"))
                if header["format"] != FORMAT:
                    raise ValueError("it is another kind of file")
                if header["version"] > _VERSION_WITH_JOURNAL:
                    raise InputError(
                        f"checkpoint {self._path} has format version {header['version']}, and this "
                        f"fracdolfinx reads up to {_VERSION_WITH_JOURNAL}; upgrade it"
                    )
                for key in header["entries"]:
                    archive.getinfo(f"{key}.npy")
                return header

        return on_root(self._comm, read)

    def read(self, header: dict[str, Any]) -> Snapshot:
        """This rank's snapshot, from a file that has passed its checksums."""
        entries = header["entries"]
        spread = {key: self._columns_of(key) for key, rows in entries.items() if rows is not None}

        def outline() -> tuple[Snapshot, dict[str, tuple[int, int, int]]]:
            with self._reading(), zipfile.ZipFile(self._path) as archive:
                common = self._journal.read(header["journal"]) if "journal" in header else {}
                for key in (key for key in entries if key not in spread):
                    common[key] = npy.read_array(io.BytesIO(archive.read(f"{key}.npy")))[()]
                shapes = {key: (entries[key], columns.count) for key, columns in spread.items()}
                return common, {key: self._locate(archive, key, shapes[key]) for key in spread}

        snapshot, places = on_root(self._comm, outline)
        with ExitStack() as stack:
            shared = SharedFile(self._comm, self._path, os.O_RDONLY, self._reading, stack)
            for key, (offset, before, after) in places.items():
                snapshot[key], checksum = shared.read(offset, entries[key], spread[key], before)
                with self._reading():
                    if checksum != after:
                        raise ValueError(f"{key}.npy fails its checksum")
        return snapshot

    def _locate(
        self, archive: zipfile.ZipFile, key: str, shape: tuple[int, int]
    ) -> tuple[int, int, int]:
        """The byte at which an array's values begin, and the CRC-32 before and after them."""
        info = archive.getinfo(f"{key}.npy")
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError("it has been compressed; pack it again without compression")
        with archive.open(info) as member:
            npy.read_magic(member)
            described, length = npy.read_array_header_1_0(member), member.tell()
        if described != (shape, False, "<f8") or info.file_size != length + 8 * shape[0] * shape[1]:
            raise ValueError(f"{key}.npy does not have the shape {shape}")
        with self._path.open("rb") as file:
            file.seek(info.header_offset)
            file.seek(sum(_MEMBER_HEADER.unpack(file.read(_MEMBER_HEADER.size))), os.SEEK_CUR)
            checksum = zlib.crc32(file.read(length))
            return file.tell(), checksum, info.CRC

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        # A damaged archive can fail anywhere in zipfile, json or NumPy, with any kind of error.
        except Exception as error:
            raise InputError(f"checkpoint {self._path} is damaged or unreadable: {error}") from None


def _npy_header(shape: tuple[int, ...]) -> bytes:
    text = io.BytesIO()
    npy.write_array_header_1_0(text, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return text.getvalue()
