"""Values at given points, the same on any number of ranks."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from fracdolfinx.coefficients.quantities import extremes
from fracdolfinx.core.arrays import Array, Indices, Mask
from fracdolfinx.core.errors import InputError, brief, require_number
from fracdolfinx.core.parallel import global_range
from fracdolfinx.fem.measures import Probe
from fracdolfinx.mesh.points import tabulate
from fracdolfinx.mesh.state import cell_nodes, cell_numbers

Place = Sequence[float] | float | Probe

# In reference coordinates: how far outside its cell rounding may put a point on the boundary.
_SLACK = 1e-7
# A point that was written with few digits may lie this share of its cell outside the mesh, and
# along each axis this share of the mesh's extent.
_NEAR, _ROUNDED = 0.1, 1e-4
# With more digits than would explain that, it may still lie this share of the extent outside.
_ANY_DIGITS = 2e-6
MOST_PROBES = 10_000


def check_probes(places: Mapping[str, Place]) -> None:
    """Refuse what is no table of probes, or too long a one, before any work is done."""
    if not isinstance(places, Mapping):
        raise InputError(f"probes must map names to points, not {brief(places)}")
    if len(places) > MOST_PROBES:
        raise InputError(
            f"there are {len(places):,} probes; the limit is {MOST_PROBES:,}. "
            "For more points, write the field out, or read u in evolve"
        )


def coordinates(label: str, place: Any, dim: int) -> list[float]:
    """A user's point as three coordinates. Those beyond the mesh's dimension must be zero."""
    given = list(place) if isinstance(place, list | tuple) or np.ndim(place) else [place]
    numbers = [require_number(f"a coordinate of {label}", c) for c in given]
    if not dim <= len(numbers) <= 3 or any(numbers[dim:]):
        raise InputError(f"{label} is at {brief(place)}, but the mesh is {dim}-dimensional")
    return numbers + [0.0] * (3 - len(numbers))


def locate(mesh: Mesh, places: Mapping[str, Place]) -> tuple[Indices, Array]:
    """The cell of each labelled point, or −1 on all ranks but one; and its reference coordinates.

    Collective. A point within rounding of the boundary is moved onto it, with a warning; any other
    outside the mesh is an `InputError`.
    """
    x = np.array([coordinates(*item, mesh.topology.dim) for item in places.items()]).reshape(-1, 3)
    cells, reference, inside = find_cells(mesh, x)
    if not inside.all():
        items = list(places.items())
        for i in np.flatnonzero(~inside):
            x[i] = _moved_inside(mesh, *items[i], x[i])
        cells, reference, _ = find_cells(mesh, x)
    return cells, reference


def _moved_inside(mesh: Mesh, label: str, place: Place, x: Array) -> Array:
    dim, comm, nodes = mesh.topology.dim, mesh.comm, mesh.geometry.x
    found = []
    for _, cell in _candidates(mesh, x[None], _NEAR):
        corners = nodes[cell_nodes(mesh)[cell]] - x
        if (position := _pull_back(mesh, cell, x))[1] > _NEAR:
            continue
        if mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            found.append((-geometry.compute_distance_gjk(np.zeros((1, 3)), corners)).tolist())
        else:
            nearest = position[0].clip(0, 1)
            nearest /= 1 if _is_tensor(mesh) else max(1.0, nearest.sum())
            found.append(mesh.geometry.cmaps[0].push_forward(nearest[None], corners)[0].tolist())
    shift = min(comm.allreduce(found), key=lambda s: (np.linalg.norm(s), s), default=[1e300] * 3)
    extents = [np.ptp(global_range(comm, extremes(nodes[:, axis]))) for axis in range(dim)]
    distance = math.hypot(*shift) or 1e-300
    last_digits = [10.0 ** int(Decimal(repr(c)).as_tuple().exponent) for c in x[:dim].tolist()]
    rounding = max(
        float(np.dot(last_digits, np.abs(shift[:dim]))) / (2 * distance), _ANY_DIGITS * max(extents)
    )
    if np.any(np.abs(shift[:dim]) > _ROUNDED * np.array(extents)) or distance > rounding:
        raise InputError(f"{label} at {brief(place)} is outside the mesh")
    warnings.warn(
        f"{label} at {brief(place)} lies {distance:.2g} outside the mesh, and was "
        "moved onto its boundary",
        stacklevel=2,
    )
    return x + shift


def find_cells(mesh: Mesh, x: Array) -> tuple[Indices, Array, Mask]:
    """As `locate` for rows of coordinates, and whether each is inside. Collective."""
    dim, comm = mesh.topology.dim, mesh.comm
    cells, reference = np.full(len(x), -1, dtype=np.int32), np.zeros((len(x), dim))
    if not len(x):
        return cells, reference, np.ones(0, dtype=bool)
    # Of several cells that hold a point, the mesh's first is taken, whichever rank has it.
    best = [(np.inf, 0)] * len(x)
    numbers = cell_numbers(mesh)
    for i, cell in _candidates(mesh, x, 2 * _SLACK):
        position, distance = _pull_back(mesh, cell, x[i])
        if (merit := (max(distance, 1e-12), int(numbers[cell]))) < best[i]:
            cells[i], reference[i], best[i] = cell, position, merit
    winners = list(map(min, zip(*comm.allgather(best), strict=True)))
    inside = np.array([distance <= _SLACK for distance, _ in winners])
    mine = np.array([own == winner for own, winner in zip(best, winners, strict=True)])
    reference[~mine] = 0.0
    comm.Allreduce(MPI.IN_PLACE, reference)
    return np.where(mine, cells, -1).astype(np.int32), reference, inside


def _candidates(mesh: Mesh, x: Array, share: float) -> Iterator[tuple[int, int]]:
    """The pairs of a point and an owned cell within this share of its size of them."""
    dim = mesh.topology.dim
    sizes = mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))
    # A curved cell bulges out of the box around its nodes.
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    share += 0.1 * curved
    # One padding for all would put every point near hundreds of a graded mesh's small cells.
    classes = np.frexp(sizes / sizes.max(initial=1e-300) / 1.01)[1] // 2
    for size in np.unique(classes):
        cells = np.flatnonzero(classes == size).astype(np.int32)
        tree = geometry.bb_tree(mesh, dim, padding=share * sizes[cells].max(), entities=cells)
        hits = geometry.compute_collisions_points(tree, x)
        points = np.repeat(np.arange(len(x)), np.diff(hits.offsets))
        yield from zip(points.tolist(), hits.array.tolist(), strict=True)


def _pull_back(mesh: Mesh, cell: int, point: Array) -> tuple[Array, float]:
    """Reference coordinates, and how far outside the reference cell they lie."""
    dim = mesh.topology.dim
    nodes = mesh.geometry.x[cell_nodes(mesh)[cell], :dim]
    try:
        # Shifted, because map coordinates in the millions would stall Newton's method.
        position = mesh.geometry.cmaps[0].pull_back(
            point[None, :dim] - nodes[0], nodes - nodes[0], tol=1e-11, maxit=40
        )[0]
    except RuntimeError:
        return np.zeros(dim), np.inf
    furthest = position.max() if _is_tensor(mesh) else position.sum()
    return position, max(-position.min(), furthest - 1)


def _is_tensor(mesh: Mesh) -> bool:
    return mesh.basix_cell() in (basix.CellType.quadrilateral, basix.CellType.hexahedron)


def _plain(place: Place) -> Any:
    return place.at if isinstance(place, Probe) and place.measure == "value" else place


class Probes:
    """Reads functions of a space at named points. Building and reading are collective.

    Attributes:
        measured, columns: The probes that need more than u, and their places, which stay 0 here.
        read_u: Whether each reads a value of u, and not a flux or a head.
    """

    def __init__(self, V: fem.FunctionSpace, places: Mapping[str, Place]) -> None:
        check_probes(places)
        self.names, self._comm = list(places), V.mesh.comm
        given = {k: _plain(p) for k, p in places.items()}
        self.measured = {name: p for name, p in given.items() if isinstance(p, Probe)}
        is_point = np.array([name not in self.measured for name in given], dtype=bool)
        self.columns, dim = np.flatnonzero(~is_point), V.mesh.topology.dim
        self.read_u = np.array(
            [getattr(p, "measure", "") not in ("flux", "head") for p in given.values()]
        )
        labelled = {f"probe {k!r}": place for k, place in given.items() if k not in self.measured}
        cells, reference = np.full(len(given), -1, np.int32), np.zeros((len(given), dim))
        cells[is_point], reference[is_point] = locate(V.mesh, labelled)
        self._mine = np.flatnonzero(cells >= 0)
        self._cells = cells[self._mine]
        self.places = {k: self.measured.get(k) or coordinates(k, p, dim) for k, p in given.items()}
        self._x = np.reshape([self.places[self.names[i]] for i in self._mine], (-1, 3))
        self.shape = (len(cells), *V.value_shape)
        self._basis = None
        plain = V.dofmap.bs == np.prod(V.value_shape) and not V.element.needs_dof_transformations
        if plain and len(self._mine):
            self._basis = tabulate(V.element.basix_element, reference[self._mine])[0]
            self._unknowns = V.dofmap.list[self._cells]

    def __call__(self, u: fem.Function) -> Array:
        """The value at each probe, on every rank."""
        values = np.zeros(self.shape)
        if self._basis is not None:
            nearby = u.x.array.reshape(-1, *self.shape[1:])[self._unknowns]
            values[self._mine] = np.einsum("pk,pk...->p...", self._basis, nearby)
        elif len(self._mine):
            values[self._mine] = u.eval(self._x, self._cells).reshape(-1, *self.shape[1:])
        if self.names and self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values)
        return values
