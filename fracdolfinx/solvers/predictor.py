"""A guess at the next increment, so good that the linear solver has little left to do."""

import math
from functools import lru_cache

import numpy as np

from fracdolfinx.temporal.grid import Array

_DEPTH = 4


class Predictor:
    """Extrapolates the slopes of the last few steps.

    Attributes:
        size: The norm of the last increment.
    """

    def __init__(self, unknowns: int) -> None:
        self._increments = np.zeros((_DEPTH, unknowns))
        self._widths: tuple[float, ...] = ()
        self._newest = 0
        self.size = 0.0

    def guess(self, width: float) -> Array:
        """The increment expected of a step of this length."""
        return _weights(width, self._widths, self._newest) @ self._increments

    def scale(self, width: float) -> float:
        """The norm against which the solver's error is judged."""
        return self.size * min(1.0, width / self._widths[0]) if self._widths else 0.0

    def accept(self, width: float, increment: Array, size: float) -> None:
        """Learn from a step."""
        self._newest = (self._newest + 1) % _DEPTH
        self._increments[self._newest] = increment
        self._widths, self.size = (width, *self._widths[: _DEPTH - 1]), size


@lru_cache(maxsize=2 * _DEPTH)
def _weights(width: float, widths: tuple[float, ...], newest: int) -> Array:
    """Lagrange weights from the steps' midpoints, using only steps of about this length."""
    midpoints, age = [], width / 2
    for earlier in widths:
        if not 1 / 3 < earlier / width < 3:
            break
        midpoints.append(age + earlier / 2)
        age += earlier
    weights = np.zeros(_DEPTH)
    for i, here in enumerate(midpoints):
        lagrange = math.prod(other / (other - here) for other in midpoints if other != here)
        weights[newest - i] = lagrange * width / widths[i]
    return weights
