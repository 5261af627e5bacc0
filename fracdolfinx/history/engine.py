"""The interface of the history engines."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.temporal.derivatives import Order

_POINTS_PER_CHUNK = 8192
_ITSELF = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Interpolation from the unknowns to the same reference points in each of some cells.

    Attributes:
        unknowns: Each cell's unknowns, shape (cells, k).
        basis: The basis functions at the points, shape (k, points per cell).
    """

    unknowns: NDArray[np.int32]
    basis: Array

    @classmethod
    def picking(cls, unknowns: NDArray[np.int32]) -> "Sampler":
        """The points are these unknowns."""
        return cls(unknowns[:, None], _ITSELF)

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.unknowns) * self.basis.shape[1]

    def __call__(self, values: Array) -> Array:
        """Values at the points, along the last axis."""
        local = values.take(self.unknowns, axis=-1).reshape(-1, len(self.basis))
        if self.basis is not _ITSELF:
            local = local @ self.basis
        return local.reshape(*values.shape[:-1], self.size)

    def chunks(self) -> Iterator[tuple[slice, "Sampler"]]:
        """Pieces small enough that many rows can be sampled at once."""
        per_cell = self.basis.shape[1]
        cells = max(1, _POINTS_PER_CHUNK // per_cell)
        for first in range(0, len(self.unknowns), cells):
            points = slice(first * per_cell, (first + cells) * per_cell)
            yield points, Sampler(self.unknowns[first : first + cells], self.basis)


def sampled(values: Array, sampler: Sampler | None) -> Array:
    """`values` at the sampler's points, or at the unknowns themselves if there is none."""
    return values if sampler is None else sampler(values)


class Engine(Protocol):
    """Keeps the intervals that are over, for every unknown. It never communicates."""

    def push(self, width: float, increment: Array, bend: Array | None) -> None:
        """Take the next interval, on which the slope is (increment + bend ξ)/width.

        The engine may hold on to the arrays, so the caller leaves them as they are.
        """

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """∫ k(t − s) u′(s) ds over the pushed intervals, `lag` after the last has ended.

        Asking changes nothing, so a step can be tried again with another length.
        """

    def snapshot(self) -> Snapshot:
        """The state, for a checkpoint."""

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""


def with_rows(array: Array, rows: int, spare: int) -> Array:
    """`array` if it has `rows` rows; otherwise a copy with `spare` more than that."""
    if len(array) >= rows:
        return array
    grown = np.zeros((rows + spare, *array.shape[1:]))
    grown[: len(array)] = array
    return grown
