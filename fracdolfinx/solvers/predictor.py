"""A guess at the next increment, so good that the linear solver has little left to do."""

import math
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from fracdolfinx.compiled import compiled, summing
from fracdolfinx.spatial.space import Space
from fracdolfinx.temporal.grid import Array

_KEPT = 5
_STEPS_BETWEEN_REVIEWS = 12


class Predictor:
    """Extrapolates the slopes of the last few steps. `accept` is collective.

    More slopes follow a smooth solution better, but magnify the solver's own error and any kink.
    So now and then each number of slopes is tried in hindsight, and the best is used from then on.
    """

    def __init__(self, space: Space) -> None:
        self._comm, self._owned = space.comm, space.owned
        self._increments: tuple[Array, ...] = (np.zeros(space.size),) * _KEPT
        self._widths: tuple[float, ...] = ()
        self._count, self._depth, self._size = 0, 3, 0.0

    def guess(self, width: float) -> Array:
        """The increment expected of a step of this length."""
        # Rows without weight repeat the newest, which spares the memory bus.
        used = self._increments[: self._depth] + self._increments[:1] * (_KEPT - self._depth)
        return _combination(_lagrange(width, self._widths[: self._depth]), *used)

    def scale(self, width: float) -> float:
        """The norm against which the solver's error is judged: that of the last increment."""
        return self._size * min(1.0, width / self._widths[0]) if self._widths else 0.0

    def accept(self, width: float, increment: Array, size: float) -> None:
        """Learn from a step whose increment has the norm `size`. The array is kept as it is."""
        self._count += 1
        if self._count % _STEPS_BETWEEN_REVIEWS == 0:
            weights = np.array([_lagrange(width, self._widths[: d + 1]) for d in range(_KEPT)])
            squares = _misses(weights, increment[: self._owned], *self._increments)
            self._comm.Allreduce(MPI.IN_PLACE, squares)
            self._depth = 1 + int(squares.argmin())
        self._increments = (increment, *self._increments[:-1])
        self._widths, self._size = (width, *self._widths[: _KEPT - 1]), size


@compiled
def _combination(w: Array, a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    w0, w1, w2, w3, w4 = w
    guess = np.empty(len(a))
    for i in range(len(a)):
        guess[i] = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i]
    return guess


@summing
def _misses(
    weights: Array, truth: Array, a: Array, b: Array, c: Array, d: Array, e: Array
) -> Array:
    """The squared distance from the truth of each row's combination."""
    squares = np.zeros(len(weights))
    for row in range(len(weights)):
        (w0, w1, w2, w3, w4), total = weights[row], 0.0
        for i in range(len(truth)):
            total += (w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i] - truth[i]) ** 2
        squares[row] = total
    return squares


@lru_cache(maxsize=2 * _KEPT)
def _lagrange(width: float, widths: tuple[float, ...]) -> Array:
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
        weights[i] = lagrange * width / widths[i]
    return weights
