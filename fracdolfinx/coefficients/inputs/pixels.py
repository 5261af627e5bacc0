"""How a mesh's cells lie on a raster's pixels. Lengths here are in pixels, from its low corner."""

import itertools
import warnings
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fracdolfinx.coefficients.expressions import AXES, Lookup
from fracdolfinx.coefficients.inputs.base import cell_centres, numbered
from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.hashes import scattered
from fracdolfinx.core.parallel import together
from fracdolfinx.mesh.domain import Domain, coordinate_text, point_text
from fracdolfinx.mesh.points import Points, polynomial_basis
from fracdolfinx.mesh.state import cell_nodes, cell_numbers

# A cell may reach over a pixel's edge by rounding: by this share of the pixel, and of itself.
_SLACK, _SLACK_OF_A_CELL = 1e-3, 1e-2
# A point on an edge belongs to the higher pixel, however it was rounded.
_BIAS = 1e-7
_CELLS_AT_ONCE, _CELLS_SAMPLED, _POINTS_A_CELL = 1024, 20_000, 24
# A mesh is too coarse if its cells of over `_WIDE` pixels hide this share of the variance, and
# what they hide is this share of the values.
_WIDE, _HIDDEN, _STRONG = 2.01, 0.15, 0.2


class Grid(NamedTuple):
    """Values whose indices rise with the coordinates `dims`, between `bounds`."""

    values: Array
    dims: list[int]
    bounds: Array

    @property
    def widths(self) -> Array:
        """Of a pixel, as a column."""
        return np.diff(self.bounds) / np.array(self.values.shape)[:, None]

    def in_pixels(self, x: Array) -> Array:
        """From coordinates of shape (3, points)."""
        return (x[self.dims] - self.bounds[:, :1]) / self.widths

    def holding(self, at: Array) -> NDArray[np.intp]:
        """The pixel that holds each point, or the nearest one."""
        last = np.array(self.values.shape)[:, None] - 1
        return np.clip(np.floor(at + _BIAS), 0, last).astype(np.intp)

    def pick(self, at: Array) -> Array:
        """The values of those pixels."""
        return self.values[tuple(self.holding(at))]

    @np.errstate(invalid="ignore")
    def blend(self, at: Array) -> Array:
        """Multilinear between the centres of the pixels that have data."""
        base = np.floor(at - 0.5)
        share, (total, weights) = at - 0.5 - base, np.zeros((2, at.shape[1]))
        for bits in itertools.product((0, 1), repeat=len(at)):
            corner = np.array(bits)[:, None]
            values = self.pick(base + corner)
            weight = np.where(corner, share, 1 - share).prod(axis=0) * ~np.isnan(values)
            total += weight * np.nan_to_num(values)
            weights += weight
        return total / weights

    def extremes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each box, of the pixels that have one."""
        first, last = self.holding(low), self.holding(high)
        least = self.values[tuple(first)]
        greatest = least.copy()
        if len(several := np.flatnonzero(np.any(first != last, axis=0))):
            least[several], greatest[several] = _scan(*self.in_3d(first, last, several))
        return least, greatest

    def in_3d(self, first: Any, last: Any, chosen: Any) -> tuple[Any, ...]:
        """The values and some ranges of indices, as the compiled loops take them."""
        missing = 3 - len(self.dims)
        values = self.values.reshape(*self.values.shape, *[1] * missing).view()
        values.flags.writeable = False
        ends = (np.pad(end[:, chosen].T, [(0, 0), (0, missing)]) for end in (first, last))
        return values, *map(np.ascontiguousarray, ends)


class Boxes(NamedTuple):
    """Around the local cells, less the slack; each of shape (the raster's axes, cells)."""

    low: Array
    high: Array
    centre: Array
    slack: Array


class Pixels(Lookup):
    """A raster of constant pixels on a mesh: a point on an edge has the value on its cell's side.

    Building it is collective.
    """

    def __init__(self, raster: Lookup, grid: Grid, boxes: Boxes, domain: Domain) -> None:
        self._raster, self._grid = raster, grid
        self.variables, self.digest = raster.variables, raster.digest
        self._values = grid.pick(boxes.centre)
        least, greatest = grid.extremes(boxes.low, boxes.high)
        self._cut = least != greatest
        self._boxes = boxes if self._cut.any() else None
        self.partition = numbered(domain, self._values, self._cut)
        self.narrow = bool(domain.comm.allreduce(int(self._cut.sum())))

    def sample(self, x: Array, cells: Indices | None = None) -> Array:
        """See `Lookup.sample`."""
        if cells is None:
            return self._raster.sample(x)
        values = self._values[cells]
        if self._boxes is not None:
            open_ = np.flatnonzero(self._cut[cells])
            low, high, centre = (part[:, cells[open_]] for part in self._boxes[:3])
            at = np.clip(self._grid.in_pixels(x[:, open_]), low, high)
            # A corner may touch a pixel with no data that the cell does not enter.
            for share in (0.0, 1e-3, 1e-2, 1e-1):
                found = self._grid.pick(at + share * (centre - at))
                hole = np.isnan(found)
                values[open_[~hole]] = found[~hole]
                open_, at, centre = open_[hole], at[:, hole], centre[:, hole]
        return values

    def enclose(self, low: Array, high: Array, cells: Indices | None = None) -> tuple[Array, Array]:
        """See `Lookup.enclose`."""
        if cells is None:
            return self._raster.enclose(low, high)
        least, greatest, cut = self._values[cells], self._values[cells], self._cut[cells]
        least[cut], greatest[cut] = self._raster.enclose(low[:, cut], high[:, cut])
        return least, greatest


def check_cover(grid: Grid, domain: Domain, label: str) -> Boxes:
    """The cells' boxes, if the raster has data wherever they are. Collective."""
    mesh, shape = domain.mesh, np.array(grid.values.shape)[:, None]
    lacking = np.array(grid.dims) >= domain.dim
    if (unfit := lacking & (shape[:, 0] > 1)).any():
        raise InputError(
            f"{label} varies along {AXES[grid.dims[unfit.argmax()]]}, which a {domain.dim}D mesh "
            "does not have"
        )
    nodes, centre = grid.in_pixels(mesh.geometry.x.T), grid.in_pixels(cell_centres(mesh))
    nodes[lacking] = centre[lacking] = 0.5
    ends = domain.bounds
    with together(domain.comm):
        beyond = np.maximum(-nodes, nodes - shape).max(axis=0)
        if beyond.max(initial=0) > _SLACK:
            spans = [_spans(grid.dims, grid.bounds), _spans(range(domain.dim), ends)]
            raise InputError(
                f"{label} does not cover the mesh: the node at "
                f"{point_text(mesh.geometry.x[beyond.argmax(), : domain.dim])} is outside it. The "
                f"raster spans {spans[0]}, and the mesh {spans[1]}"
            )
        cells = cell_nodes(mesh).T
        low, high = (np.array([f(row[cells], axis=0) for row in nodes]) for f in (np.min, np.max))
        slack = np.minimum(_SLACK, _SLACK_OF_A_CELL * (high - low))
        boxes = Boxes(low + slack, high - slack, centre, slack)
        if (pixel := _hole(grid, boxes, nodes, domain)) is not None:
            middle = grid.bounds[:, 0] + (pixel + 0.5) * grid.widths[:, 0]
            names = ", ".join(AXES[d] for d in grid.dims)
            raise InputError(
                f"{label} has no data in the pixel around ({names}) = {point_text(middle)}, which "
                "the mesh reaches into; give such pixels a value with its key fill"
            )
    return boxes


def _spans(dims: Any, bounds: Array) -> str:
    ends = (" to ".join(map(coordinate_text, pair)) for pair in bounds)
    return ", ".join(f"{AXES[d]} = {text}" for d, text in zip(dims, ends, strict=True))


def _hole(grid: Grid, boxes: Boxes, nodes: Array, domain: Domain) -> Any:
    """A pixel with no data that a cell enters, or None."""
    holes = np.isnan(grid.values)
    if not holes.any():
        return None
    if (inside := np.isnan(grid.pick(boxes.centre))).any():
        return grid.holding(boxes.centre)[:, inside.argmax()]
    marks = grid._replace(values=holes.astype(float))
    suspects = np.flatnonzero(marks.extremes(boxes.low, boxes.high)[1])
    first, last, count = grid.holding(boxes.low), grid.holding(boxes.high), len(grid.dims)
    starts, ends = np.transpose(basix.topology(domain.mesh.basix_cell())[1])
    for start in range(0, len(suspects), _CELLS_AT_ONCE):
        # Two convex bodies are apart if they are so along a normal to two of their edges.
        cells = suspects[start : start + _CELLS_AT_ONCE]
        corners = np.zeros((len(cells), cell_nodes(domain.mesh).shape[1], 3))
        corners[..., :count] = nodes.T[cell_nodes(domain.mesh)[cells]]
        edges = np.hstack([corners[:, ends] - corners[:, starts], [np.eye(3)] * len(cells)])
        a, b = np.triu_indices(edges.shape[1], 1)
        normals = np.cross(edges[:, a], edges[:, b])
        normals[..., count:] = 0
        heights = normals @ corners.transpose(0, 2, 1)
        # For the pixel's centre: its half width, less the slack.
        reach = (np.abs(normals[..., :count]) * (0.5 - boxes.slack.T[cells, None])).sum(axis=2)
        limits = heights.min(axis=2) - reach, heights.max(axis=2) + reach
        found = _overlap(*grid.in_3d(first, last, cells), normals, *limits)
        if found[0] >= 0:
            return np.array(found[:count])
    return None


def warn_if_coarse(raster: Lookup, boxes: Boxes, domain: Domain, label: str) -> None:
    """Warn if much of the variation is lost on a plane through each cell. Collective."""
    mesh, comm, dim = domain.mesh, domain.comm, domain.dim
    index_map = mesh.topology.index_map(dim)
    sizes = (boxes.high - boxes.low + 2 * boxes.slack)[:, : index_map.size_local]
    if not comm.allreduce(int(np.any(sizes > _WIDE))):
        return
    chances = scattered(cell_numbers(mesh)[: index_map.size_local])
    cells = np.flatnonzero(chances < _CELLS_SAMPLED / index_map.size_global).astype(np.int32)
    # Irregular points, which no periodic pattern slips between.
    vertices, random = basix.geometry(mesh.basix_cell()), np.random.default_rng(0)
    reference = random.dirichlet(np.ones(len(vertices)), _POINTS_A_CELL) @ vertices
    points = Points(mesh, cells, reference)
    values = np.nan_to_num(raster.sample(points.x)).reshape(len(cells), _POINTS_A_CELL)
    planes = np.linalg.qr(polynomial_basis(mesh, 1, reference)[0])[0]
    # Positive data, such as conductivities, vary by factors.
    positive = not comm.allreduce(int(np.any(values <= 0)))
    values = np.log(values) if positive else values
    volumes = np.where(sizes[:, cells] > 0, sizes[:, cells], 1.0).prod(axis=0)
    hidden = np.mean((values - values @ planes @ planes.T) ** 2, axis=1)
    hidden *= np.any(sizes[:, cells] > _WIDE, axis=0)
    rows = [np.ones(len(cells)), hidden, values.mean(axis=1), (values**2).mean(axis=1)]
    volume, *sums = comm.allreduce(np.array(rows) @ volumes)
    lost, mean, square = np.array(sums) / volume
    if lost > max(_HIDDEN * (square - mean**2), _STRONG**2 * (1.0 if positive else square)):
        worst = [
            (hidden[i], *points.x[:dim, i * _POINTS_A_CELL], sizes[:, cells[i]].max())
            for i in np.argsort(hidden)[-1:]
        ]
        _, *place, span = max(itertools.chain(*comm.allgather(worst)))
        warnings.warn(
            f"the mesh is much coarser than {label}, which varies strongly within its cells: the "
            f"one at {point_text(place)} spans {span:.3g} pixels. The run sees only samples of "
            "them; refine the mesh, or average the raster as the quantity requires",
            stacklevel=2,
        )


@compiled
def _scan(values: Array, first: NDArray, last: NDArray) -> tuple[Array, Array]:
    least, greatest = np.full(len(first), np.nan), np.full(len(first), np.nan)
    for box in range(len(first)):
        low, high = np.inf, -np.inf
        for i in range(first[box, 0], last[box, 0] + 1):
            for j in range(first[box, 1], last[box, 1] + 1):
                for k in range(first[box, 2], last[box, 2] + 1):
                    if not np.isnan(values[i, j, k]):
                        low, high = min(low, values[i, j, k]), max(high, values[i, j, k])
        if low <= high:
            least[box], greatest[box] = low, high
    return least, greatest


@compiled
def _overlap(
    values: Array, first: NDArray, last: NDArray, normals: Array, low: Array, high: Array
) -> tuple[int, int, int]:
    """A pixel with no data whose centre is within a cell's limits along all its normals."""
    for cell in range(len(first)):
        for i in range(first[cell, 0], last[cell, 0] + 1):
            for j in range(first[cell, 1], last[cell, 1] + 1):
                for k in range(first[cell, 2], last[cell, 2] + 1):
                    within, m = np.isnan(values[i, j, k]), 0
                    while within and m < normals.shape[1]:
                        n = normals[cell, m]
                        height = n[0] * (i + 0.5) + n[1] * (j + 0.5) + n[2] * (k + 0.5)
                        within, m = low[cell, m] <= height <= high[cell, m], m + 1
                    if within:
                        return i, j, k
    return -1, -1, -1
