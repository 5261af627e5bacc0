"""Scales for the components of a system and for their equations that follow their units.

All of it is arithmetic on the small matrix B, whose entry (i, j) is the size of the block that
couples equation i to component j. With row scales r and column scales c, the sizes r_i B_ij c_j
are the same in any units.
"""

import numpy as np

from fracdolfinx.core.arrays import Array

# The scale of a component about which nothing is known: so large that no norm notices it.
_UNKNOWN = 1e80
# How far the scales may stray from the components' sizes so that a matrix stays symmetric.
_FOR_SYMMETRY = 1e4


class Coupling:
    """How the sizes of components and residuals bear on one another.

    Args:
        totals: The sum of magnitudes over each block of the matrix.
        counts: The number of rows of each equation.
    """

    def __init__(self, totals: Array, counts: Array) -> None:
        self.blocks = totals / np.maximum(counts, 1)[:, None]
        self._equations, self._blocks = _matched(self.blocks)
        self._pivots = self._blocks[self._equations, np.arange(len(counts))]
        self._groups: list[np.ndarray] = []
        diagonal = np.sqrt(totals.diagonal())
        slack = 1e-10 * totals + 1e-13 * np.outer(diagonal, diagonal)
        if len(counts) > 1 and np.all(np.abs(totals - totals.T) <= slack):
            linked = (totals > slack) | (totals > slack).T | np.eye(len(counts), dtype=bool)
            joined = np.linalg.matrix_power(linked, len(counts))
            self._groups = [np.flatnonzero(joined[i]) for i in np.unique(joined.argmax(axis=1))]

    def at_rest(self, residuals: Array, least: Array) -> np.ndarray:
        """The components that are zero and that nothing drives."""
        return self._driven(residuals, least) == 0

    def scales(self, residuals: Array, least: Array) -> tuple[Array, Array]:
        """r and c, with c about the size of the correction for these residuals, or `least`.

        c solves B c = residuals with maxima in place of sums, and r makes each row's greatest
        term 1: the Hungarian scaling of the matrix with its right-hand side.
        """
        columns = self._driven(residuals, least)
        while not columns.all():
            # A component at rest gets the greatest scale that disturbs no other.
            terms = (self._blocks * columns).max(axis=1)
            influence = (self._blocks[terms > 0] / terms[terms > 0, None]).max(axis=0, initial=0)
            chosen = np.argmax(np.where(columns == 0, influence > 0, -1))
            columns[chosen] = 1 / influence[chosen] if influence[chosen] else _UNKNOWN
            columns = self._spread(columns)
        rows = 1 / (self._blocks * columns).max(axis=1)
        for group in self._groups:
            skew = np.sqrt(rows[group]) / np.sqrt(columns[group])
            if skew.max() <= _FOR_SYMMETRY * skew.min():
                skew /= skew.min()
                rows[group] /= skew
                columns[group] *= skew
        return rows, columns

    def is_symmetric(self, rows: Array, columns: Array) -> bool:
        """Whether these scales keep the matrix as symmetric as it was."""
        return all(np.ptp(np.log(rows[g]) - np.log(columns[g])) < 1e-9 for g in self._groups)

    def _driven(self, residuals: Array, least: Array) -> Array:
        return self._spread(np.maximum(least, residuals[self._equations] / self._pivots))

    def _spread(self, sizes: Array) -> Array:
        """Raise each size to what the others drive it to. The matching lets no loop gain."""
        for _ in range(len(sizes) - 1):
            driven = (self._blocks * sizes).max(axis=1)[self._equations] / self._pivots
            sizes = np.maximum(sizes, driven)
        return sizes


def _matched(blocks: Array) -> tuple[np.ndarray, Array]:
    """The equation that decides each component, and B with an entry there.

    The product of the matched entries is the greatest, which does not depend on the units.
    """
    blocks, everyone = blocks.copy(), np.arange(len(blocks))
    if len(blocks) == 1:
        return everyone, blocks + (blocks == 0)
    from scipy.optimize import linear_sum_assignment

    for _ in everyone:
        cost = -np.log(blocks, out=np.full(blocks.shape, -1e6), where=blocks > 0)
        equations = linear_sum_assignment(cost.T)[1]
        if blocks[equations, everyone].all():
            return equations, blocks
        # Several multipliers may constrain one field. Their Schur complements then decide them.
        full = blocks.diagonal() > 0
        through = blocks[:, full] / blocks.diagonal()[full] * blocks.T[:, full]
        blocks[~full, ~full] = through.max(axis=1, initial=0)[~full]
    blocks[equations, everyone] += blocks[equations, everyone] == 0
    return equations, blocks
