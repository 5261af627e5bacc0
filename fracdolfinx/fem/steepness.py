"""Clearing most of a large mesh of rough cells at once, by interval bounds on a formula."""

import numpy as np

from fracdolfinx.coefficients.expressions import Expression
from fracdolfinx.coefficients.intervals import steepness
from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.parallel import global_range, greatest
from fracdolfinx.fem.space import Space

_MOST_A_SIDE = {1: 65536, 2: 512, 3: 64}


class Boxes:
    """Overlapping boxes, two cells wide or more, each cell in one. Building is collective."""

    def __init__(self, space: Space) -> None:
        self._x, self._vertices = space.mesh.geometry.x, space.mesh.geometry.dofmaps[0]
        self._starts: list[Array] = []
        self._low, self._high = [np.zeros(1)] * 3, [np.zeros(1)] * 3
        for axis in range(space.dim):
            x = np.ascontiguousarray(self._x[:, axis])
            low, high = global_range(space.comm, (x.min(initial=np.inf), x.max(initial=-np.inf)))
            widest = greatest(space.comm, _widest(x, self._vertices))
            # The slack keeps the count the same when the mesh is shifted or scaled.
            count = min(_MOST_A_SIDE[space.dim], int((high - low) / widest * (1 + 1e-6)))
            edges, shape = np.linspace(low, high, count + 1), np.roll([-1, 1, 1], axis)
            self._starts.append(edges[: max(1, count - 1)])
            self._low[axis] = self._starts[-1].reshape(shape)
            self._high[axis] = edges[min(2, count) :].reshape(shape)

    def steepness(self, formula: Expression, t: float) -> Array:
        """Of the formula in each box; see `intervals.steepness`."""
        return steepness(formula, self._low, self._high, t)

    def of_cells(self, values: Array, cells: Indices) -> Array:
        """The values of the boxes that hold these cells."""
        places = [np.zeros(len(cells), dtype=np.intp)] * 3
        for axis, starts in enumerate(self._starts):
            if values.shape[axis] > 1:
                least = self._x[:, axis][self._vertices[cells]].min(axis=1)
                places[axis] = (np.searchsorted(starts, least, "right") - 1).clip(0)
        return values[tuple(places)]


@compiled
def _widest(x: Array, vertices: Indices) -> float:
    widest = 0.0
    for nodes in vertices:
        least = most = x[nodes[0]]
        for node in nodes:
            least, most = min(least, x[node]), max(most, x[node])
        widest = max(widest, most - least)
    return widest
