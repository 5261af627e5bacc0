"""Following a jump that moves through a large mesh, so that only its cells take quadrature."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fracdolfinx.coefficients.quantities import Quantity
from fracdolfinx.core.arrays import Array, Indices, Mask
from fracdolfinx.core.parallel import greatest
from fracdolfinx.fem.roughness.audit import Audit
from fracdolfinx.fem.roughness.search import misses_many, quick_indicator
from fracdolfinx.fem.roughness.smoothness import MOST_UNSEEN, SmoothnessIndicator, are_beside
from fracdolfinx.fem.space import Space

_MOST_DEFECT = 0.002
# Of the greatest hidden defect, by which the nodes of a cell differ if the jump parts them.
_PARTING = 0.25


class Front:
    """Finds rough cells from the nodes and a point in each cell, under an `Audit`. Collective."""

    def __init__(self, space: Space, quantity: Quantity, times: Sequence[float]) -> None:
        self._space, self._indicator = space, quick_indicator(space, quantity.field)
        self._audit = Audit(space, quantity, times, _MOST_DEFECT)

    @classmethod
    def of(
        cls, space: Space, quantity: Quantity, times: Sequence[float], rough: Mask
    ) -> "Front | None":
        """The front, if it is thin and shows most of the cells that are rough at these times."""
        if not space.is_large or quantity.field.nonlinear:
            return None
        front = cls(space, quantity, times)
        seen = [front._indicator.rough_cells(t)[0] for t in times]
        most = space.comm.allreduce(np.count_nonzero(seen, axis=1)).max()
        return None if 2 * most >= space.cell_count or misses_many(space, rough, seen) else front

    def rough_cells(self, t: float) -> Mask:
        """At time t."""
        seen, ends = self._indicator.rough_cells(t)
        errors = partial(_hidden_defects, self._space, self._indicator, t, ends, seen)
        rough = seen.copy()
        if (hidden := self._audit.misses(t, errors, seen)) is not None:
            rough[hidden] = True
        return rough


def _hidden_defects(
    space: Space,
    indicator: SmoothnessIndicator,
    t: float,
    ends: tuple[float, float],
    seen: Mask,
    cells: Indices,
    weight: int,
) -> Array:
    """A curved jump clips a few cells beside those whose nodes it parts. These do not count."""
    defects = indicator.defects(t, cells, ends)
    found = np.flatnonzero(defects > _MOST_DEFECT)
    if height := greatest(space.comm, defects[found].max(initial=0)):
        parted = seen.copy()
        parted[seen] = indicator.rises(t, seen) > _PARTING * height * max(ends[1], -ends[0])
        count, shown = space.comm.allreduce(np.array([len(found), np.count_nonzero(parted)]))
        if count * weight <= MOST_UNSEEN * shown:
            defects[found[are_beside(space, cells[found], parted)]] = 0.0
    return defects
