"""A guess at the next increment, so good that the linear solver has little left to do."""

import math
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from fracdolfinx.spatial.space import Space
from fracdolfinx.temporal.grid import Array

_KEPT = 5
_STEPS_BETWEEN_REVIEWS = 8


class Predictor:
    """Extrapolates the slopes of the last few steps. `accept` is collective.

    More slopes follow a smooth solution better, but magnify the solver's own error and any kink.
    So now and then each number of slopes is tried in hindsight, and the best is used from then on.
    """

    def __init__(self, space: Space) -> None:
        self._comm, self._owned = space.comm, space.owned
        self._increments = np.zeros((_KEPT, space.size))
        self._widths: tuple[float, ...] = ()
        self._count, self._depth, self._size = 0, 3, 0.0

    def guess(self, width: float) -> Array:
        """The increment expected of a step of this length."""
        return self._weights(width, self._depth) @ self._increments

    def scale(self, width: float) -> float:
        """The norm against which the solver's error is judged: that of the last increment."""
        return self._size * min(1.0, width / self._widths[0]) if self._widths else 0.0

    def accept(self, width: float, increment: Array, size: float) -> None:
        """Learn from a step whose increment has the norm `size`."""
        if self._count % _STEPS_BETWEEN_REVIEWS == _STEPS_BETWEEN_REVIEWS - 1:
            weights = np.array([self._weights(width, depth) for depth in range(1, _KEPT + 1)])
            misses = weights @ self._increments[:, : self._owned]
            misses -= increment[: self._owned]
            squares = np.einsum("di,di->d", misses, misses)
            self._comm.Allreduce(MPI.IN_PLACE, squares)
            self._depth = 1 + int(squares.argmin())
        self._count += 1
        self._increments[self._count % _KEPT] = increment
        self._widths, self._size = (width, *self._widths[: _KEPT - 1]), size

    def _weights(self, width: float, depth: int) -> Array:
        return _lagrange(width, self._widths[:depth], self._count % _KEPT)


@lru_cache(maxsize=2 * _KEPT**2)
def _lagrange(width: float, widths: tuple[float, ...], newest: int) -> Array:
    """Weights from the steps' midpoints, using only steps of about this length."""
    midpoints, age = [], width / 2
    for earlier in widths:
        if not 1 / 3 < earlier / width < 3:
            break
        midpoints.append(age + earlier / 2)
        age += earlier
    weights = np.zeros(_KEPT)
    for i, here in enumerate(midpoints):
        lagrange = math.prod(other / (other - here) for other in midpoints if other != here)
        weights[newest - i] = lagrange * width / widths[i]
    return weights
