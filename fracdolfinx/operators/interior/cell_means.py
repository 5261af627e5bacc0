"""The mean of a diffusivity in each cell, which is all that linear elements need of it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import Array, Indices, Mask, PerCell
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.roughness.audit import Audit
from fracdolfinx.fem.roughness.smoothness import MOST_UNSEEN
from fracdolfinx.fem.space import Space
from fracdolfinx.operators.interior.products import AUDIT_EVERY, Range, full_values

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
        self._audit = Audit(space, samples.quantity, times, _MOST_ERROR)
        for i, t in enumerate(times):
            if not self.is_spent and (found := self._means(t)) and i % AUDIT_EVERY == 0:
                errors = _errors(space, self._quantity, t, found[0], space.cells, 1)
                self.is_spent = any_rank(space.comm, (errors > _MOST_ERROR).any())

    def at(self, t: float) -> tuple[Array, Range] | None:
        """The means and the range, unless too many cells are in doubt."""
        if (found := self._means(t)) is None:
            return None
        errors = partial(_errors, self._space, self._quantity, t, found[0])
        self.is_spent = self._audit.misses(t, errors, found[1]) is not None
        return None if self.is_spent else (found[0].view(PerCell), self._centroids.range)

    def _means(self, t: float) -> tuple[Array, Mask] | None:
        """The means, and the cells that have taken the full rule."""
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
            inside = full_values(space, self._quantity, t, cells)
            means[..., cells] = inside @ self._shares
            within = _count_within(inside, nodal[..., space.unknowns[cells]])
            self.is_spent |= space.comm.allreduce(within) > MOST_UNSEEN * count
        return None if self.is_spent else (means, doubtful)


def _count_within(inside: Array, corners: Array) -> int:
    """The cells with a feature that no vertex shows. The next such may escape the centroid."""
    if inside.ndim == 4:
        inside, corners = np.trace(inside), np.trace(corners)
    above = inside.max(axis=1) > (1 + _LARGE_DEFECT) * corners.max(axis=1)
    below = inside.min(axis=1) < (1 - _LARGE_DEFECT) * corners.min(axis=1)
    return int(np.count_nonzero(above | below))


def _errors(
    space: Space, quantity: Quantity, t: float, means: Array, cells: Indices, weight: int
) -> Array:
    """In some cells, the distance from the full rule's mean, as a share of that or of its trace."""
    truth = full_values(space, quantity, t, cells) @ (space.rule[1] / space.rule[1].sum())
    gaps = np.abs(means[..., cells] - truth)
    if truth.ndim == 3:
        gaps, truth = gaps.max(axis=(0, 1)), np.trace(truth)
    return gaps / (truth + 1e-300)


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
