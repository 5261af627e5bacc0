"""The interface of the history engines."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.temporal.kernels import Kernel

# Legendre coefficients, each with a value per unknown. The first is the increment of u.
Slopes = Sequence[Array] | Array

_POINTS_PER_CHUNK = 8192
# The share of its interval in which a jump enters the history.
_INSTANT = 1e-12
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


class Workload(NamedTuple):
    """What an engine is to keep.

    Attributes:
        kernel: Of the terms that share it.
        grid: The time grid; with adaptive steps, only its ends matter.
        degree: Of the polynomial on each interval.
        tolerance: The relative error allowed in the kernel.
        orders: The range of orders to expect.
    """

    kernel: Kernel
    grid: TimeGrid
    degree: int
    tolerance: float
    orders: tuple[float, float]


class Engine(ABC):
    """Keeps the intervals that are over, for every unknown. It never communicates.

    Attributes:
        needs_equal_steps: It works on uniform grids only.
        needs_l1: It works only for straight lines, and for a lag of one step.
        is_exact: It does not approximate the kernel.
    """

    needs_equal_steps = needs_l1 = is_exact = False

    @abstractmethod
    def __init__(self, size: int, workload: Workload) -> None:
        """An empty history for `size` unknowns."""

    @staticmethod
    def obstacle(kernel: Kernel) -> str:
        """What keeps it from serving this kernel, for a message; or nothing."""
        return ""

    @staticmethod
    @abstractmethod
    def values_per_unknown(workload: Workload) -> int:
        """About how many numbers it will hold for each unknown."""

    @abstractmethod
    def push(self, width: float, slopes: Slopes) -> None:
        """Take the next interval, on which u′ = Σ_k slopes_k P_k(ξ)/width for ξ in [−1, 1].

        The engine may hold on to the arrays, so the caller leaves them as they are.
        """

    def push_jump(self, width: float, increment: Array) -> None:
        """Take an interval at whose start u jumps, and then stays."""
        self.push(_INSTANT * width, (increment,))
        self.push(width, (np.zeros_like(increment),))

    @abstractmethod
    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """∫ k(t − s) u′(s) ds over the pushed intervals, `lag` after the last has ended.

        Asking changes nothing, so it may be asked at several lags, and a step may be tried again.
        """

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The state, for a checkpoint."""

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot, whatever it holds now."""


def with_rows(array: Array, rows: int, spare: int) -> Array:
    """`array` if it has `rows` rows; otherwise a copy with `spare` more than that."""
    if len(array) >= rows:
        return array
    grown = np.zeros((rows + spare, *array.shape[1:]))
    grown[: len(array)] = array
    return grown
