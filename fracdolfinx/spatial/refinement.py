"""Integrating a source that is narrower than a cell, or jumps inside one."""

from typing import Any

import basix
import numpy as np

from fracdolfinx.parallel import together
from fracdolfinx.spatial.points import Points, polynomial_basis
from fracdolfinx.spatial.quantities import Quantity, Samples
from fracdolfinx.spatial.space import CellSet, Space
from fracdolfinx.spatial.survey import Mask, survey_run
from fracdolfinx.temporal.grid import Array

_FINE_DEGREE = {1: 99, 2: 40, 3: 18}
_POINTS_ONCE, _POINTS_EVERY_STEP = 4_000_000, 200_000


class RefinedSamples(Samples):
    """Samples at quadrature points that, in some cells, have the moments of a far finer rule."""

    def __init__(self, space: Space, quantity: Quantity, points: Points, cells: CellSet) -> None:
        super().__init__(quantity, points)
        reference, weights = _fine_rule(space)
        self._fine = Samples(quantity, space.points(reference, cells.indices))
        self._rows = np.searchsorted(points.cells, cells.indices)
        fine, usual = (
            polynomial_basis(space.mesh, space.degree + 1, x)[0] for x in (reference, space.rule[0])
        )
        self._projection = (weights[:, None] * fine) @ usual.T

    def _checked(self, values: Any, t: float) -> Any:
        fine, usual = self._projection.shape
        values = np.full(len(self.points), super()._checked(values, t))
        self._fine.at(t)
        values.reshape(-1, usual)[self._rows] = (
            self._fine.full().reshape(-1, fine) @ self._projection
        )
        return values


def refined(space: Space, quantity: Quantity, points: Points, rough: Mask) -> Samples:
    """Samples at quadrature points, refined in the rough cells if affordable. Collective."""
    cells = CellSet(space, np.flatnonzero(rough))
    budget = _POINTS_ONCE if quantity.field.steady else _POINTS_EVERY_STEP
    if quantity.field.nonlinear or not 0 < cells.count * len(_fine_rule(space)[1]) <= budget:
        return Samples(quantity, points)
    return RefinedSamples(space, quantity, points, cells)


def steady_density(space: Space, quantity: Quantity, t: float, refine: bool) -> Array:
    """A quantity at all quadrature points; with `refine`, fit to integrate where it is rough."""
    rough = np.zeros(len(space.cells), dtype=bool)
    if refine:
        rough = survey_run(space, quantity, [t])[0]
    samples = refined(space, quantity, space.points(space.rule[0]), rough)
    with together(space.comm):
        samples.at(t)
    return samples.full()


def _fine_rule(space: Space) -> tuple[Array, Array]:
    kind = basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(space.mesh.basix_cell(), _FINE_DEGREE[space.dim], kind)
