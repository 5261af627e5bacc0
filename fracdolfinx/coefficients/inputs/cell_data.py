"""A value for each cell of a mesh."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from fracdolfinx.coefficients.expressions import AXES, Lookup
from fracdolfinx.coefficients.inputs.base import Input, cell_centres, numbered, numbers
from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.errors import InputError, require_number
from fracdolfinx.core.parallel import together
from fracdolfinx.mesh.domain import Domain, point_text
from fracdolfinx.mesh.state import cell_numbers

MAX_CELLS = 2**26
# Of a cell's size: how far a centre may be from where it is given.
_SLACK = 1e-2


@dataclass(frozen=True, eq=False, repr=False)
class CellData(Input):
    """A value for each cell of the whole mesh, for the `inputs` of a model.

    Attributes:
        values: In the order of `mesh.topology.original_cell_index`. NaN stands for no data.
        centres: The mean of each cell's vertices, shape (cells, dim). With them the order is
            free, and the mesh may have only some of the cells.
        fill: The value of cells with no data. By default the mesh must not have any.
    """

    values: Array
    centres: Array | None = None
    _: KW_ONLY
    fill: float | None = None

    variables = frozenset(AXES)

    def __post_init__(self) -> None:
        values = numbers("values", self.values, MAX_CELLS, holes=True)
        if values.ndim != 1:
            raise InputError(f"values has shape {values.shape}; it needs one number per cell")
        fill = None if self.fill is None else require_number("fill", self.fill)
        self._set(values=values, fill=fill)
        if self.centres is not None:
            centres = numbers("centres", self.centres, 3 * MAX_CELLS)
            if centres.ndim not in (1, 2) or len(centres) != len(values):
                raise InputError(f"centres has shape {centres.shape}; it needs a row per value")
            self._set(centres=centres.reshape(len(values), -1))

    def __repr__(self) -> str:
        return f"<CellData of {len(self.values)} cells>"

    def sample(self, x: Array, cells: Indices | None = None) -> Array:
        """Without a mesh, some of the values: enough to see what a formula does in time."""
        return self.values[np.linspace(0, len(self.values) - 1, x.shape[1]).astype(int)]

    def enclose(self, low: Array, high: Array, cells: Indices | None = None) -> tuple[Array, Array]:
        """See `Lookup.enclose`."""
        return np.fmin.reduce(self.values), np.fmax.reduce(self.values)

    def _place(self, domain: Domain, label: str) -> Lookup:
        mesh, dim = domain.mesh, domain.dim
        rows, centres = cell_numbers(mesh), cell_centres(mesh)[:dim].T
        with together(domain.comm):
            if self.centres is not None:
                rows = self._matched(domain, rows, centres, label)
            elif len(self.values) != (count := mesh.topology.index_map(dim).size_global):
                raise InputError(
                    f"{label} has {len(self.values)} values, and the mesh has {count} cells"
                )
            values = self.values[rows]
            if (holes := np.isnan(values)).any() and self.fill is None:
                raise InputError(
                    f"{label} has no data in the cell at {point_text(centres[holes.argmax()])}; "
                    "give such cells a value with its key fill"
                )
        return _OnCells(self, np.where(holes, self.fill or 0.0, values), domain)

    def _matched(self, domain: Domain, rows: np.ndarray, centres: Array, label: str) -> np.ndarray:
        """The row of each cell, by its centre."""
        assert self.centres is not None
        given, geometry = self.centres, domain.mesh.geometry
        if given.shape[1] != domain.dim:
            raise InputError(f"{label} is for a {given.shape[1]}D mesh, not a {domain.dim}D one")
        sizes = np.array([np.ptp(x[geometry.dofmaps[0]], axis=1) for x in geometry.x.T]).T

        def astray(slack: float) -> np.ndarray:
            return np.any(np.abs(given[rows] - centres) > slack * sizes[:, : domain.dim], axis=1)

        rows = np.minimum(rows, len(given) - 1)
        # A thin, tilted cell has neighbours within the slack, so only a close match is trusted.
        if (lost := astray(1e-7)).any():
            from scipy.spatial import KDTree

            rows[lost] = KDTree(given).query(centres[lost])[1]
        if (lost := astray(_SLACK)).any():
            raise InputError(
                f"{label} belongs to another mesh: it has no cell whose centre is at "
                f"{point_text(centres[lost.argmax()])}"
            )
        return rows


class _OnCells(Lookup):
    narrow = False

    def __init__(self, data: CellData, values: Array, domain: Domain) -> None:
        self.variables, self.digest, self._values = data.variables, data.digest, values
        self.partition = numbered(domain, values)

    def sample(self, x: Array, cells: Indices | None = None) -> Array:
        assert cells is not None
        return self._values[cells]

    def enclose(self, low: Array, high: Array, cells: Indices | None = None) -> tuple[Array, Array]:
        return self.sample(low, cells), self.sample(high, cells)
