"""The mean of a diffusivity in each cell, which is all that linear elements need of it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.coefficients.quantities import Samples
from fracdolfinx.core.arrays import Array, PerCell
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.roughness.smoothness import MOST_UNSEEN
from fracdolfinx.fem.space import Space
from fracdolfinx.operators.interior.products import AUDIT_EVERY

# A defect is the value at the centroid less the mean at the vertices. It is too large from the
# first share of the value; or from the second, if it is also a share of the variation (a jump).
_LARGE_DEFECT, _LEAST_DEFECT, _OF_VARIATION = 0.01, 1e-4, 0.1
# The share of the cells that may need quadrature, and by which a mean may differ from that.
_MOST_DOUBTFUL, _MOST_ERROR = 0.25, 0.002


class CellMeans:
    """By the rule of degree 2 at the centroid and the vertices, which neighbours share. Collective.

    In d dimensions the centroid has the weight (d + 1)/(d + 2). Cells in which it disagrees with
    the vertices take the full quadrature rule.

    Attributes:
        is_spent: The full rule has seen something that this one missed, or could miss.
    """

    def __init__(self, space: Space, samples: Samples, times: Sequence[float]) -> None:
        self._space, self._quantity = space, samples.quantity
        self._shares = space.rule[1] / space.rule[1].sum()
        self._centroids = Samples(
            samples.quantity, space.points((self._shares @ space.rule[0])[None])
        )
        # Unchecked, since it need not be finite on the boundary.
        self._at_nodes = samples.quantity.field.bind(space.nodes)
        self.is_spent = False
        for i, t in enumerate(times):
            if not self.is_spent and (found := self.at(t)) and i % AUDIT_EVERY == 0:
                truth = self._by_quadrature(samples, t)
                size = np.trace(truth) if truth.ndim == 3 else truth
                wrong = np.abs(found[0] - truth) > _MOST_ERROR * size
                self.is_spent = any_rank(space.comm, bool(wrong.any()))

    def at(self, t: float) -> tuple[Array, tuple[float, float]] | None:
        """The means and the range, unless too many cells are in doubt."""
        space, shape = self._space, self._quantity.field.shape
        with together(space.comm), np.errstate(all="ignore"):
            self._centroids.at(t)
            nodal = np.broadcast_to(self._at_nodes(t), (*shape, space.size))
        central = self._centroids.full()
        means, doubtful = np.empty(central.shape), np.zeros(len(space.cells), dtype=bool)
        sizes = np.ascontiguousarray(np.trace(central) if shape else central)
        for entry in np.ndindex(shape):
            given = (np.ascontiguousarray(part[entry]) for part in (nodal, central))
            _weigh(*given, sizes, space.unknowns.view(np.uint32), means[entry], doubtful)
        cells = np.flatnonzero(doubtful).astype(np.int32)
        if (count := space.comm.allreduce(len(cells))) > _MOST_DOUBTFUL * space.cell_count:
            return None
        if count:
            closer = Samples(self._quantity, space.points(space.rule[0], cells))
            means[..., cells] = self._by_quadrature(closer, t)
            self.is_spent |= self._count_within(closer, nodal) > MOST_UNSEEN * count
        return None if self.is_spent else (means.view(PerCell), self._centroids.range)

    def _count_within(self, closer: Samples, nodal: Array) -> int:
        """The cells with a feature that no vertex shows. The next such may escape the centroid."""
        inside, corners = closer.full(), nodal[..., self._space.unknowns[closer.points.cells]]
        if inside.ndim == 3:
            inside, corners = np.trace(inside), np.trace(corners)
        inside = inside.reshape(len(corners), len(self._shares))
        above = inside.max(axis=1) > (1 + _LARGE_DEFECT) * corners.max(axis=1)
        below = inside.min(axis=1) < (1 - _LARGE_DEFECT) * corners.min(axis=1)
        return self._space.comm.allreduce(np.count_nonzero(above | below))

    def _by_quadrature(self, samples: Samples, t: float) -> Array:
        with together(self._space.comm):
            samples.at(t)
        values = samples.full()
        cells = len(samples.points.cells)
        return values.reshape(*values.shape[:-1], cells, len(self._shares)) @ self._shares


@compiled
def _weigh(
    nodal: Array, central: Array, sizes: Array, unknowns: NDArray, means: Array, doubtful: NDArray
) -> None:
    count = unknowns.shape[1]
    for c in range(len(means)):
        total, least, greatest = 0.0, central[c], central[c]
        for i in range(count):
            value = nodal[unknowns[c, i]]
            total, least, greatest = total + value, min(least, value), max(greatest, value)
        defect = central[c] - total / count
        means[c] = central[c] - defect / (count + 1)
        allowed = max(_LEAST_DEFECT * sizes[c], _OF_VARIATION * (greatest - least))
        doubtful[c] |= not abs(defect) <= min(_LARGE_DEFECT * sizes[c], allowed)
