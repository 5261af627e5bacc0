"""Comparing a shortcut that samples few points with the full quadrature rule, during the run."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from fracdolfinx.coefficients.fields import TextField
from fracdolfinx.coefficients.quantities import Quantity
from fracdolfinx.core.arrays import Array, Indices, Mask
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.roughness.steepness import WIDE, Boxes
from fracdolfinx.fem.space import Space

# For some cells, each standing for so many, the shortcut's errors as shares of the coefficient.
Errors = Callable[[Indices, int], Array]
# Every cell is compared once in so many steps, or sooner if that takes no more than so many points.
_MOST_TURNS, _FEW_POINTS = 64, 8192
# Cells take their turns in runs, since neighbours in memory are read faster.
_RUN = 32
# An error in the steps already taken is told from this share on.
_TOLERATED = 0.02


class Audit:
    """Looks into the cells in which a feature could hide between the samples. Collective.

    Interval bounds clear most cells of a formula. If many cells are left, as all are for a Python
    function, they take turns. After a first find they no longer do, and if the step before had
    missed the feature too, the run warns.

    Args:
        space, quantity: The coefficient.
        times: Those at which the set-up looks, where nothing is lost by a miss.
        tolerance: The error that the shortcut may have.
    """

    def __init__(
        self, space: Space, quantity: Quantity, times: Sequence[float], tolerance: float
    ) -> None:
        self._space, self._name = space, quantity.name
        self._times, self._tolerance = set(times), tolerance
        parts = [leaf.field for leaf in quantity.field.leaves()]
        parts = [part for part in parts if part.may_be_narrow()]
        self._formulas = [part.expression for part in parts if isinstance(part, TextField)]
        self._is_blind = not all(Boxes.can_bound(space, part) for part in parts)
        self._boxes = Boxes(space) if parts and not self._is_blind else None
        self._at_once = max(space.cell_count / _MOST_TURNS, _FEW_POINTS / len(space.rule[1]))
        self._turn = 0
        self._unchecked: tuple[float, Indices, Errors] | None = None

    def misses(self, t: float, errors: Errors, known: Mask | None = None) -> Indices | None:
        """This rank's cells in which the shortcut errs, or None if no rank has any.

        The `errors` must stay valid until the next call. Cells that are `known` are left out.
        """
        comm, cells = self._space.comm, self._in_doubt(t, known)
        before, self._unchecked = self._unchecked, None
        if not (count := comm.allreduce(len(cells))):
            return None
        if (turns := math.ceil(count / self._at_once - 1e-9)) > 1:
            self._turn += 1
            starts = np.arange(self._turn % turns * _RUN, len(cells), turns * _RUN)
            places = (starts[:, None] + np.arange(_RUN)).ravel()
            some = cells[places[places < len(cells)]]
            if not any_rank(comm, (errors(some, turns) > self._tolerance).any()):
                self._unchecked = None if t in self._times else (t, cells, errors)
                return None
            self._at_once = math.inf
        wrong = cells[errors(cells, 1) > self._tolerance]
        if not any_rank(comm, len(wrong) > 0):
            return None
        if before is not None and before[0] < t:
            self._warn_if_missed(*before)
        return wrong

    def _in_doubt(self, t: float, known: Mask | None) -> Indices:
        cells = self._space.cells
        if self._is_blind:
            return cells if known is None else cells[~known]
        if self._boxes is None:
            return cells[:0]
        steep = np.zeros((1, 1, 1), dtype=bool)
        for formula in self._formulas:
            steep = steep | ~(self._boxes.steepness(formula, t) <= WIDE)
        if not steep.any():
            return cells[:0]
        doubtful = self._boxes.of_cells(steep)
        return np.flatnonzero(doubtful if known is None else doubtful & ~known).astype(np.int32)

    def _warn_if_missed(self, t: float, cells: Indices, errors: Errors) -> None:
        if any_rank(self._space.comm, (errors(cells, 1) > _TOLERATED).any()):
            warnings.warn(
                f"{self._name} has a feature narrower than a cell, which some steps up to "
                f"t = {t:g} have missed. Refine the mesh there, or set method.coefficients to "
                "'quadrature'",
                stacklevel=2,
            )
