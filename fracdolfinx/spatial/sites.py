"""Where the pointwise terms of the equation are evaluated: at nodes, or at quadrature points.

Nodal terms cost one product with a mass matrix and no assembly. Cells in which a coefficient is
rough take quadrature instead, so both kinds of site can appear in one step.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np

from fracdolfinx.history.engine import Sampler
from fracdolfinx.parallel import any_rank, together
from fracdolfinx.spatial.points import Points, polynomial_basis
from fracdolfinx.spatial.quantities import Quantity, Samples
from fracdolfinx.spatial.space import CellSet, Space, weighted_mass
from fracdolfinx.spatial.survey import Mask, Survey, seam_cells, survey_run
from fracdolfinx.temporal.grid import Array

_FINE_DEGREE = {1: 99, 2: 40, 3: 18}
_FINE_POINTS_ONCE, _FINE_POINTS_EVERY_STEP = 4_000_000, 100_000


class Sites:
    """Points of one kind, with the quantities at them.

    Attributes:
        cells: The cells that they serve, or None for all.
        sampler: From the unknowns to the points; None if they are the nodes.
        volumes: The integral over the cells is volumes @ values, summed over the ranks.
        samples: By role.
    """

    def __init__(
        self, space: Space, quantities: Mapping[str, Quantity], cells: CellSet | None, nodal: bool
    ) -> None:
        self.cells = cells
        self.sampler: Sampler | None = None
        if nodal:
            points = space.nodes if cells is None else _nodes_in(space, cells)
            self.volumes = space.node_volumes
            if cells is not None:
                self.volumes = space.pattern.column_sums(space.matrix(weighted_mass, {}, cells))
        else:
            points = space.points(space.rule[0], None if cells is None else cells.indices)
            self.sampler = space.sampler(points)
            self.volumes = space.volumes(points, space.rule[1])
        self.samples = {role: Samples(quantity, points) for role, quantity in quantities.items()}
        self._linear = [s for s in self.samples.values() if not s.quantity.field.nonlinear]
        # A rank whose cells are all rough has no node that could be evaluated safely.
        self.idle = nodal and cells is not None and not len(cells.indices)

    def evaluate(self, t: float) -> None:
        """Bring the samples that do not depend on u to time t. Not collective."""
        for samples in self._linear:
            if self.idle:
                samples.values = 0.0
            else:
                samples.at(t)

    def refine(self, space: Space, role: str) -> None:
        """Integrate one quantity with a much finer rule, where that is affordable."""
        cells = self.cells or CellSet(space, space.cells)
        old = self.samples[role]
        if old in self._linear and FineSamples.affordable(space, cells, _FINE_POINTS_EVERY_STEP):
            self.samples[role] = FineSamples(space, old.quantity, cells)
            self._linear[self._linear.index(old)] = self.samples[role]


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


class SitePlan:
    """Divides the cells between nodes and quadrature points. All methods are collective.

    Args:
        space: The space.
        quantities: By role.
        treatment: "nodal" keeps quadrature to the cells beside a region's border; "auto" adds
            the cells found rough at `times`, and watches for surprises between them.
        times: A sample of the run's times.

    Attributes:
        usual: The sites of an ordinary step.
        quadrature_cells: The most cells that any step has treated by quadrature.
    """

    def __init__(
        self,
        space: Space,
        quantities: Mapping[str, Quantity],
        treatment: str,
        times: Sequence[float],
    ) -> None:
        self._space, self._quantities = space, quantities
        self._envelopes: dict[str, list[float]] = {}
        self._surveys: dict[str, Survey] = {}
        self._rough: Mask = np.full(len(space.cells), treatment == "quadrature")
        rough_roles = []
        for role, quantity in quantities.items() if treatment != "quadrature" else ():
            if treatment == "nodal":
                rough = seam_cells(space, quantity.field, times[0])
            else:
                rough, envelope = survey_run(space, quantity.field, times)
                if not (
                    quantity.field.steady or quantity.field.uniform or quantity.field.nonlinear
                ):
                    self._envelopes[role] = envelope
            self._rough |= rough
            rough_roles += [role] * any_rank(space.comm, rough.any())
        rough_cells = CellSet(space, np.flatnonzero(self._rough))
        self.quadrature_cells = rough_cells.count
        if 2 * rough_cells.count > space.cell_count:
            self.usual, self.quadrature_cells = self._everywhere, space.cell_count
            self._envelopes = {}
        elif rough_cells.count:
            smooth = CellSet(space, np.flatnonzero(~self._rough))
            self.usual = [Sites(space, quantities, smooth, nodal=True)]
            self.usual.append(Sites(space, quantities, rough_cells, nodal=False))
        else:
            self.usual = [Sites(space, quantities, None, nodal=True)]
        # Where other coefficients jump too, the source has to see the same points as they do.
        if treatment == "auto" and rough_roles == ["source"]:
            self.usual[-1].refine(space, "source")

    @cached_property
    def _everywhere(self) -> list[Sites]:
        return [Sites(self._space, self._quantities, None, nodal=False)]

    def at(self, t: float) -> list[Sites]:
        """The sites for a step at time t, evaluated."""
        self.evaluate(self.usual, t)
        if self._envelopes and any_rank(self._space.comm, self._surprised()) and self._roughened(t):
            self.quadrature_cells = self._space.cell_count
            return self.evaluate(self._everywhere, t)
        return self.usual

    def evaluate(self, layout: list[Sites], t: float) -> list[Sites]:
        """Bring these sites to time t."""
        with together(self._space.comm):
            for sites in layout:
                sites.evaluate(t)
        return layout

    def _surprised(self) -> bool:
        for role, (low, high) in self._envelopes.items():
            samples, margin = self.usual[0].samples[role], 0.05 * (high - low)
            least, greatest = samples.range
            if least < low - margin or greatest > high + margin or samples.quantity.field.restless:
                return True
        return False

    def _roughened(self, t: float) -> bool:
        for role, (low, high) in self._envelopes.items():
            if role not in self._surveys:
                self._surveys[role] = Survey(self._space, self._quantities[role].field)
            rough, (least, greatest) = self._surveys[role].rough_cells(t)
            if any_rank(self._space.comm, (rough & ~self._rough).any()):
                return True
            self._envelopes[role] = [min(low, least), max(high, greatest)]
        return False


def _nodes_in(space: Space, cells: CellSet) -> Points:
    """All nodes, with those outside these cells moved to one inside, where values are sound."""
    used = np.zeros(space.size, dtype=bool)
    used[space.unknowns[cells.indices]] = True
    stand_in = np.argmax(used) if space.size else 0
    return space.nodes.subset(np.where(used, np.arange(space.size), stand_in))
