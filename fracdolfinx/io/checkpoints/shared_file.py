"""Arrays over unknowns in a file, of which each rank reads and writes a part."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import on_root, together
from fracdolfinx.core.routing import Integers, Route, share, sorted_places
from fracdolfinx.fem.unknowns import last_appearances

# A rank handles about this many numbers at a time, or its part of one row.
_VALUES_AT_ONCE = 2**17
_CRC_POLYNOMIAL, _CRC_ONE = 0xEDB88320, 1 << 31


class Columns:
    """Where a space's local unknowns stand in the file, among `count`. Building is collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.local, self.count = sorted_places(V.mesh.comm, last_appearances(V)[0])
        self.owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class _Block(NamedTuple):
    """Some rows, of whose values this rank's piece has `size`, from number `first` of the array.

    `route` takes local values to their pieces, and `places` are those of the values in this one.
    """

    rows: slice
    first: int
    size: int
    route: Route
    places: Integers


class SharedFile:
    """Rank 0's file, open on every rank that sees it. Every method is collective.

    Args:
        comm: The ranks.
        path: The file, which exists.
        flags: Of `os.open`.
        guard: Turns a failure into the error to report.
        stack: Closes the file.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        flags: int,
        guard: Callable[[], AbstractContextManager[None]],
        stack: ExitStack,
    ) -> None:
        self._comm, self._guard = comm, guard

        def opened(name: Path) -> tuple[Path, int, int]:
            self._file = os.open(name, flags)
            stack.callback(os.close, self._file)
            status = os.fstat(self._file)
            return name, status.st_size, status.st_mtime_ns

        def original() -> tuple[Path, int, int]:
            with guard():
                return opened(path.absolute())

        identity, sees = on_root(comm, original), comm.rank == 0
        # On a machine with a disk of its own, the name may mean another file, or none.
        with suppress(OSError):
            sees = sees or opened(identity[0]) == identity
        self._holders = np.flatnonzero(comm.allgather(sees))
        self._holds = sees

    def _blocks(self, rows: int, columns: Integers, count: int) -> Iterator[_Block]:
        holders, height = self._holders, max(1, _VALUES_AT_ONCE * len(self._holders) // count)
        position, routed = int(np.searchsorted(holders, self._comm.rank)), 0
        for top in range(0, rows, height):
            if (present := min(height, rows - top)) != routed:
                routed, length = present, share(present * count, len(holders))
                pieces, within = np.divmod(count * np.arange(present)[:, None] + columns, length)
                route = Route(self._comm, holders[pieces.ravel()])
                places = route.send(within.ravel())
            size = self._holds * max(0, min(length, present * count - position * length))
            first = top * count + position * length
            yield _Block(slice(top, top + present), first, size, route, places)

    def write(self, offset: int, array: Array, columns: Columns, checksum: int) -> int:
        """Put the array at this byte. Returns the CRC-32 after it, given that before it."""
        for block in self._blocks(len(array), columns.local[: columns.owned], columns.count):
            piece = np.empty(block.size, "<f8")
            piece[block.places] = block.route.send(array[block.rows, : columns.owned].ravel())
            with together(self._comm), self._guard():
                left, at = piece.view(np.uint8), offset + 8 * block.first
                while len(left):
                    done = os.pwrite(self._file, left.data, at)
                    left, at = left[done:], at + done
            checksum = self._continued(checksum, piece)
        return checksum

    def read(self, offset: int, rows: int, columns: Columns, checksum: int) -> tuple[Array, int]:
        """This rank's columns of the array at this byte; and the CRC-32, as for `write`."""
        array = np.empty((rows, len(columns.local)))
        for block in self._blocks(rows, columns.local, columns.count):
            piece = np.empty(block.size, "<f8")
            with together(self._comm), self._guard():
                left, at = piece.view(np.uint8), offset + 8 * block.first
                while len(left):
                    if not (done := os.preadv(self._file, [left.data], at)):
                        raise ValueError("it is truncated")
                    left, at = left[done:], at + done
            array[block.rows].reshape(-1)[:] = block.route.reply(piece[block.places])
            checksum = self._continued(checksum, piece)
        return array, checksum

    def flush(self) -> None:
        """Wait until what the other ranks have written is on the disk. Rank 0 has more to add."""
        with together(self._comm), self._guard():
            if self._holds and self._comm.rank:
                os.fsync(self._file)

    def _continued(self, checksum: int, piece: Array) -> int:
        """The CRC-32 after every rank's piece. That of A then B is crc(A) x^{8|B|} + crc(B)."""
        own = zlib.crc32(piece.data, checksum if self._comm.rank == 0 else 0)
        (checksum, _), *others = self._comm.allgather((own, piece.nbytes))
        for other, length in others:
            checksum = _product(checksum, _power_of_x(8 * length)) ^ other
        return checksum


def _product(a: int, b: int) -> int:
    """Of two polynomials, modulo CRC-32's. The highest bit is the constant term."""
    product = 0
    for bit in range(31, -1, -1):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _CRC_POLYNOMIAL * (b & 1)
    return product


@cache
def _power_of_x(exponent: int) -> int:
    if exponent < 2:
        return _CRC_ONE >> exponent
    half = _power_of_x(exponent // 2)
    return _product(_product(half, half), _CRC_ONE >> exponent % 2)
