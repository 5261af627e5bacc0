"""Integrating a source that is narrower than a cell, or jumps inside one."""

from typing import Any

import basix
import numpy as np

from fracdolfinx.parallel import together
from fracdolfinx.spatial.points import polynomial_basis
from fracdolfinx.spatial.quantities import Quantity, Samples
from fracdolfinx.spatial.space import CellSet, Space
from fracdolfinx.spatial.survey import survey_run
from fracdolfinx.temporal.grid import Array

_FINE_DEGREE = {1: 99, 2: 40, 3: 18}
_FINE_POINTS_ONCE = 4_000_000
FINE_POINTS_EVERY_STEP = 100_000


class FineSamples(Samples):
    """Values at the usual quadrature points that have the moments found by a far finer rule."""

    def __init__(self, space: Space, quantity: Quantity, cells: CellSet) -> None:
        reference, weights = self._rule(space)
        super().__init__(quantity, space.points(reference, cells.indices))
        fine, usual = (
            polynomial_basis(space.mesh, space.degree + 1, x)[0] for x in (reference, space.rule[0])
        )
        self._projection = (weights[:, None] * fine) @ usual.T

    @classmethod
    def affordable(cls, space: Space, cells: CellSet, budget: int) -> bool:
        """Whether there are cells, and their points stay within the budget."""
        return 0 < cells.count * len(cls._rule(space)[1]) <= budget

    @staticmethod
    def _rule(space: Space) -> tuple[Array, Array]:
        kind = basix.QuadratureType.gauss_jacobi
        return basix.make_quadrature(space.mesh.basix_cell(), _FINE_DEGREE[space.dim], kind)

    def _checked(self, values: Any, t: float) -> Any:
        values = np.broadcast_to(super()._checked(values, t), len(self.points))
        return (values.reshape(-1, len(self._projection)) @ self._projection).ravel()


def steady_density(space: Space, quantity: Quantity, t: float, refine: bool) -> Array:
    """A quantity at all quadrature points; with `refine`, fit to integrate where it is rough."""
    samples = Samples(quantity, space.points(space.rule[0]))
    with together(space.comm):
        samples.at(t)
    density = samples.full().reshape(len(space.cells), len(space.rule[1])).copy()
    if refine:
        rough = CellSet(space, np.flatnonzero(survey_run(space, quantity.field, [t])[0]))
        if FineSamples.affordable(space, rough, _FINE_POINTS_ONCE):
            fine = FineSamples(space, quantity, rough)
            with together(space.comm):
                density[rough.indices] = fine.at(t).reshape(-1, density.shape[1])
    return density.ravel()
