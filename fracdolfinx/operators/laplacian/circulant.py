"""A preconditioner for a line whose matrix is skewed, or has free ends."""

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import greatest
from fracdolfinx.mesh.lattice import Lattice
from fracdolfinx.operators.laplacian.stiffness import Preconditioner, StepOperator
from fracdolfinx.operators.laplacian.transforms import Convolution

_MOST_CONTRAST = 1000.0


class CirculantPreconditioner(Preconditioner):
    """The inverse of S + ν H on a ring of twice the line's length, with the mean row of S.

    Args:
        step: S + ν H.
        lattice: The line.
        period: Of the ring, in cells.
        symbol: Of H, at the frequencies of a `Convolution` with that period.
    """

    patience = 200

    def __init__(
        self, step: StepOperator, lattice: Lattice, period: int, symbol: np.ndarray
    ) -> None:
        self._step, self._lattice, self._symbol = step, lattice, symbol
        self._convolution = Convolution(lattice.comm, lattice.shape, [period], [lattice.points])
        self._angles = 2 * np.pi * self._convolution.frequencies[0] / period
        self._is_longest = self._convolution.folded[0] == 1

    def update(self, symmetric: bool) -> bool:
        """See `Preconditioner.update`. It knows a mean velocity, but no coefficient's variation."""
        step, comm, points = self._step, self._lattice.comm, self._lattice.points
        is_whole, sums = (points > 1) & (points < self._lattice.cells[0] - 1), step.times(1.0)
        rows = np.array(
            [np.abs(sums), step.diagonal(), step.times(points.astype(float)) - points * sums]
        )
        rows, count = rows[:, is_whole], self._lattice.cells[0] - 3
        if count < 1:
            return False
        level, diagonal, drift = means = comm.allreduce(rows.sum(axis=1)) / count
        symbol = level + 2 * max(diagonal - level, 0.0) * np.sin(self._angles / 2) ** 2
        symbol = symbol + 1j * drift * np.sin(self._angles) + step.weight * self._symbol
        sizes = np.abs(symbol)
        long, short = (greatest(comm, s.max(initial=0)) for s in (sizes[self._is_longest], sizes))
        if not long > 0:
            return False
        self._inverse, self._on_fixed = 1 / np.where(self._angles == 0, long, symbol), 1 / short
        # Its residual understates the error where S is softer than its mean.
        softer = means[:2] + [greatest(comm, -row.min(initial=np.inf)) for row in rows[:2]]
        return bool(np.all(softer / [long, max(short / 2, diagonal)] < 1 - 1 / _MOST_CONTRAST))

    def solve(self, residual: Array) -> Array:
        """See `Preconditioner.solve`."""
        is_free = self._step.surrogate.is_free
        image = self._convolution(residual * is_free, self._inverse)
        return np.where(is_free, image, residual * self._on_fixed)
