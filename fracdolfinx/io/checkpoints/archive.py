"""A snapshot of a run in one file that any number of ranks can read.

The file is a ZIP archive, whose checksums reveal damage. It holds `header.json` and a `.npy` array
for each entry. The columns of arrays over unknowns are sorted by `last_appearances`.
Entries that grow with every step may be in a journal beside it instead.
"""

import itertools
import json
import math
import zipfile
from collections import deque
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
from fracdolfinx.core.parallel import on_root
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.fem.unknowns import last_appearances
from fracdolfinx.io.checkpoints.journal import Journal
from fracdolfinx.io.folder import replacing

FORMAT, VERSION = "fracdolfinx checkpoint", 1
_VERSION_WITH_JOURNAL = 2
# A record of fewer values is cheap to write again, however small the state is.
_SHORT_RECORD = 2**11
# Rank 0 handles this many numbers at a time, never a whole history.
_VALUES_AT_ONCE = 2**22


class _Columns:
    """Where a space's local unknowns stand in the file."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        keys, self._comm = last_appearances(V)[0], V.mesh.comm
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        everyone = np.concatenate(self._comm.allgather(keys[: self._owned]))
        self._order = np.argsort(everyone)
        self.local, self.count = np.searchsorted(everyone[self._order], keys), len(everyone)

    def blocks(self, rows: int) -> list[slice]:
        size = max(1, _VALUES_AT_ONCE // self.count)
        return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]

    def gather(self, rows: Array) -> bytes:
        parts = self._comm.gather(rows[:, : self._owned])
        return b"" if parts is None else np.hstack(parts)[:, self._order].astype("<f8").tobytes()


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
        self._columns: dict[int, _Columns] = {}
        self._journal = Journal(path.with_name(f"{path.name}.journal"))

    def _columns_of(self, key: str) -> _Columns:
        V = self._space_of(key)
        if id(V) not in self._columns:
            self._columns[id(V)] = _Columns(V)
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
        pieces = self._pieces(arrays)

        def store() -> None:
            try:
                with replacing(self._path) as file, zipfile.ZipFile(file, "w") as archive:
                    archive.writestr("header.json", json.dumps(header))
                    for key, group in itertools.groupby(pieces, key=lambda piece: piece[0]):
                        with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                            shape = arrays[key].shape
                            if rows[key] is not None:
                                shape = (rows[key], self._columns_of(key).count)
                            npy.write_array_header_1_0(
                                member, {"descr": "<f8", "fortran_order": False, "shape": shape}
                            )
                            for _, data in group:
                                member.write(data)
            finally:
                # The other ranks go on sending whatever happens here.
                deque(pieces, maxlen=0)

        if self._comm.rank:
            deque(pieces, maxlen=0)
        on_root(self._comm, store)
        if "journal" not in header:
            on_root(self._comm, self._journal.remove)

    def _pieces(self, arrays: dict[str, Array]) -> Iterator[tuple[str, bytes]]:
        for key, array in arrays.items():
            yield key, b"" if array.ndim == 2 else array.tobytes()
            if array.ndim == 2:
                columns = self._columns_of(key)
                for block in columns.blocks(len(array)):
                    yield key, columns.gather(array[block])

    def read_header(self) -> dict[str, Any]:
        """The header, once the whole file has passed its checksums."""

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
                if (bad := archive.testzip()) is not None:
                    raise ValueError(f"{bad} fails its checksum")
                return header

        return on_root(self._comm, read)

    def read(self, header: dict[str, Any]) -> Snapshot:
        """This rank's snapshot."""
        with ExitStack() as stack:
            opened: dict[str, Any] = {}

            def member(key: str) -> Any:
                if key not in opened:
                    archive = stack.enter_context(zipfile.ZipFile(self._path))
                    opened[key] = stack.enter_context(archive.open(f"{key}.npy"))
                    npy.read_magic(opened[key])
                    opened[key].shape = npy.read_array_header_1_0(opened[key])[0]
                return opened[key]

            def fetch(key: str, shape: tuple[int, int] | None) -> Array:
                with self._reading():
                    size = shape or member(key).shape
                    return np.frombuffer(member(key).read(8 * math.prod(size)), "<f8").reshape(size)

            def journalled() -> dict[str, Array]:
                with self._reading():
                    return self._journal.read(header["journal"]) if "journal" in header else {}

            snapshot = on_root(self._comm, journalled)
            for key, rows in header["entries"].items():
                if rows is None:
                    snapshot[key] = on_root(self._comm, partial(fetch, key, None))[()]
                    continue
                columns = self._columns_of(key)
                snapshot[key] = np.empty((rows, len(columns.local)))
                for block in columns.blocks(rows):
                    shape = (block.stop - block.start, columns.count)
                    snapshot[key][block] = on_root(self._comm, partial(fetch, key, shape))[
                        :, columns.local
                    ]
            return snapshot

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        # A damaged archive can fail anywhere in zipfile, json or NumPy, with any kind of error.
        except Exception as error:
            raise InputError(f"checkpoint {self._path} is damaged or unreadable: {error}") from None
