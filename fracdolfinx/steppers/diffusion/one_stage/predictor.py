"""A guess at the next increment, so good that the linear solver has little left to do."""

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled, summing
from fracdolfinx.fem.space import Space

_KEPT = 5
_STEPS_BETWEEN_REVIEWS = 12
# The weight left to earlier reviews; and the ridge, which keeps every share below about 10.
_FADING, _RIDGE = 0.5, 0.01


class Predictor:
    """Blends the extrapolations of the last 1 to 5 slopes. `accept` is collective.

    More slopes follow a smooth solution better, but magnify the solver's own error and any kink.
    So now and then all are tried in hindsight. With G the inner products of their misses, the
    shares a minimise aᵀ(G + ridge diag G) a and add up to 1.
    """

    def __init__(self, space: Space) -> None:
        self._comm, self._owned = space.comm, space.owned
        self._increments: tuple[Array, ...] = (np.zeros(space.size),) * _KEPT
        self._widths = np.full(_KEPT, np.inf)
        self._shares, self._products = np.eye(_KEPT)[2], np.zeros((_KEPT, _KEPT))
        self._count, self._size = 0, 0.0

    def guess(self, width: float) -> Array:
        """The increment expected of a step of this length."""
        return _blend(self._shares, width, self._widths, *self._increments)

    def scale(self, width: float) -> float:
        """The norm against which the solver's error is judged: that of the last increment."""
        return self._size * min(1.0, width / self._widths.item(0))

    def accept(self, width: float, increment: Array, size: float) -> None:
        """Learn from a step whose increment has the norm `size`. The array is kept as it is."""
        self._count += 1
        if self._count % _STEPS_BETWEEN_REVIEWS == 0:
            self._review(width, increment[: self._owned])
        self._increments, self._size = (increment, *self._increments[:-1]), size
        self._widths[1:] = self._widths[:-1]
        self._widths[0] = width

    def _review(self, width: float, truth: Array) -> None:
        products = _misses(_extrapolations(width, self._widths), truth, *self._increments)
        self._comm.Allreduce(MPI.IN_PLACE, products)
        squares = products.diagonal()
        if not (squares.max() < 1e300 and 1e-300 < squares.min() > 1e-100 * squares.max()):
            return
        self._products = _FADING * self._products + products / squares.min()
        scales = self._products.diagonal() ** -0.5
        matrix = self._products * np.outer(scales, scales) + _RIDGE * np.eye(_KEPT)
        shares = scales * np.linalg.solve(matrix, scales)
        self._shares = shares / shares.sum()


@compiled
def _extrapolations(width: float, widths: Array) -> Array:
    """Row k has the Lagrange weights of up to k + 1 steps, by their midpoints.

    Only steps of about this length count.
    """
    midpoints, count, age = np.zeros(_KEPT), 0, width / 2
    while count < _KEPT and 1 / 3 < widths[count] / width < 3:
        midpoints[count] = age + widths[count] / 2
        age += widths[count]
        count += 1
    weights = np.zeros((_KEPT, _KEPT))
    for row in range(_KEPT):
        for i in range(min(row + 1, count)):
            weights[row, i] = width / widths[i]
            for other in range(min(row + 1, count)):
                if other != i:
                    weights[row, i] *= midpoints[other] / (midpoints[other] - midpoints[i])
    return weights


@compiled
def _blend(
    shares: Array, width: float, widths: Array, a: Array, b: Array, c: Array, d: Array, e: Array
) -> Array:
    rows, w = _extrapolations(width, widths), np.zeros(_KEPT)
    for row in range(_KEPT):
        for i in range(_KEPT):
            w[i] += shares[row] * rows[row, i]
    (w0, w1, w2, w3, w4), guess = w, np.empty(len(a))
    for i in range(len(a)):
        guess[i] = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i]
    return guess


@summing
def _misses(
    weights: Array, truth: Array, a: Array, b: Array, c: Array, d: Array, e: Array
) -> Array:
    """The inner products of the rows' distances from the truth."""
    misses, products = np.empty((_KEPT, len(truth))), np.zeros((_KEPT, _KEPT))
    for row in range(_KEPT):
        w0, w1, w2, w3, w4 = weights[row]
        for i in range(len(truth)):
            misses[row, i] = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i] - truth[i]
        for other in range(row + 1):
            total = 0.0
            for i in range(len(truth)):
                total += misses[row, i] * misses[other, i]
            products[row, other] = products[other, row] = total
    return products
