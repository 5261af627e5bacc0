"""Boundary conditions and wells: their descriptions, and the facets they act on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import basix
import numpy as np

from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.points import Points, tabulate
from fracdolfinx.temporal.derivatives import Coefficient

_FINE_POINTS, _MOST_A_SIDE = 20_000, {2: 200, 3: 16}


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    value: Coefficient


@dataclass(frozen=True)
class Flux:
    """K∇u·n = value: the diffusive flux into the domain."""

    value: Coefficient


@dataclass(frozen=True)
class Transfer:
    """K∇u·n = coefficient (ambient − u)."""

    coefficient: Coefficient
    ambient: Coefficient = 0.0


@dataclass(frozen=True)
class Inflow:
    """(v u − K∇u)·n = (v·n) value where the flow enters. Where it leaves, no diffusive flux."""

    value: Coefficient


@dataclass(frozen=True)
class Well:
    """The source (rate − withdrawal u) δ(x − at).

    Attributes:
        at: The well's coordinates.
        rate: The amount of u that it adds per time.
        withdrawal: The volume of fluid that it pumps out per time, with the u that this holds.
    """

    at: Sequence[float] | float
    rate: Coefficient = 0.0
    withdrawal: Coefficient = 0.0


Condition = Dirichlet | Flux | Transfer | Inflow


def assign_facets(
    domain: Domain, boundary: Mapping[Any, Condition]
) -> list[tuple[str, Condition | None, Indices]]:
    """(label, condition, facets) for each entry, and last the exterior that none names. Collective.

    "all" takes what the others leave. Any other overlap is ambiguous, and refused.
    """
    facet_map = domain.mesh.topology.index_map(domain.dim - 1)
    count = facet_map.size_local + facet_map.num_ghosts
    exterior = np.zeros(count, dtype=bool)
    exterior[domain.exterior] = True
    entry = np.full(count, -1)
    keys = sorted(boundary, key=lambda key: "all" in _labels(key))
    for i, key in enumerate(keys):
        condition = boundary[key]
        if not isinstance(condition, Condition):
            raise InputError(
                f"boundary {key!r} needs Dirichlet, Flux, Transfer or Inflow, "
                f"not {brief(condition)}"
            )
        for label in _labels(key):
            facets = domain.facets(label)
            if label == "all":
                facets = facets[entry[facets] < 0]
            for other in sorted(set().union(*domain.comm.allgather(set(entry[facets]))) - {-1, i}):
                if boundary[keys[other]] is not condition and not _equal(
                    boundary[keys[other]], condition
                ):
                    raise InputError(
                        f"boundaries {keys[other]!r} and {key!r} overlap, with different conditions"
                    )
            inside = not exterior[facets[facets < facet_map.size_local]].all()
            if any_rank(domain.comm, inside) and not isinstance(condition, Dirichlet):
                raise InputError(
                    f"boundary {label!r} runs inside the mesh, where only a value can be set"
                )
            entry[facets] = i
    parts = [(key, boundary[key], entry == i) for i, key in enumerate(keys)]
    return [
        (f"boundary {key!r}", condition, np.flatnonzero(mask).astype(np.int32))
        for key, condition, mask in [*parts, ("unlisted", None, exterior & (entry < 0))]
    ]


def _labels(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def _equal(a: Condition, b: Condition) -> bool:
    return type(a) is type(b) and all(
        x is y or (isinstance(x, str | Real) and isinstance(y, str | Real) and x == y)
        for x, y in zip(vars(a).values(), vars(b).values(), strict=True)
    )


class PointRule:
    """A weighted sum over points, grouped by cell: an integral over facets, or wells.

    Attributes:
        points: Where to evaluate the integrand.
        weights: Shape (groups, points per group).
    """

    def __init__(self, space: Space, points: Points, weights: Array) -> None:
        self._space, self.points, self.weights = space, points, weights
        assert points.pick is not None
        cell, which = np.divmod(points.pick.reshape(weights.shape), len(points.reference))
        self._unknowns = space.V.dofmap.list[points.cells[cell[:, 0]]]
        self._basis = tabulate(space.element, points.reference)[0][which]

    def add_vector(self, density: Array, vector: Array) -> float:
        """Add this rank's share of Σ weight density φ_i, and return its sum."""
        local = np.einsum("gq,gqi->gi", self._weighted(density), self._basis)
        np.add.at(vector, self._unknowns, local)
        return local.sum()

    def add_matrix(self, density: Array, values: Array) -> None:
        """Add Σ weight density φ_j φ_i to a matrix's values."""
        weighted = self._weighted(density)[..., None] * self._basis
        np.add.at(values, self._positions, weighted.transpose(0, 2, 1) @ self._basis)

    @cached_property
    def _positions(self) -> np.ndarray:
        return self._space.pattern.positions(self._unknowns)

    def _weighted(self, density: Array) -> Array:
        return self.weights * np.broadcast_to(density, self.weights.size).reshape(
            self.weights.shape
        )


def facet_rule(space: Space, facets: Indices, fine: bool) -> tuple[PointRule, Array]:
    """Quadrature on exterior facets, and the outward normals at its points, shape (dim, points).

    With `fine` it has many more points, if the boundary is small enough. Collective.
    """
    mesh, dim, cell_type = space.mesh, space.dim, space.mesh.basix_cell()
    facets = facets[facets < mesh.topology.index_map(dim - 1).size_local]
    cells_of_facet = mesh.topology.connectivity(dim - 1, dim)
    cells = cells_of_facet.array[cells_of_facet.offsets[facets]]
    corners = basix.geometry(cell_type)[basix.topology(cell_type)[dim - 1]]
    facets_of_cell = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))
    side = np.argmax(facets_of_cell[cells] == facets[:, None], axis=1)

    on_facet, weights = np.zeros((1, 0)), np.ones(1)
    if dim > 1:
        facet_type = basix.cell.subentity_types(cell_type)[dim - 1][0]
        on_facet, weights = basix.make_quadrature(facet_type, space.rule_degree)
        if fine:
            kind = basix.QuadratureType.gauss_jacobi
            each = _FINE_POINTS / (space.comm.allreduce(len(facets)) + 1)
            count = min(_MOST_A_SIDE[dim], int(each ** (1 / (dim - 1))))
            if (degree := 2 * count - 1) > space.rule_degree + 2:
                on_facet, weights = basix.make_quadrature(facet_type, degree, kind)
    edges = corners[:, 1:dim] - corners[:, :1]
    reference = corners[:, :1] + on_facet @ edges
    stretch = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    outward = basix.cell.facet_outward_normals(cell_type) * stretch[:, None]

    # Nanson's formula: n dS = |det J| J⁻ᵀ n̂ dŜ.
    areas = np.empty((len(facets), len(weights), dim))
    for i, points in enumerate(reference):
        jacobians = Points(mesh, cells[side == i], points).jacobians()
        scale = np.abs(np.linalg.det(jacobians))[..., None]
        areas[side == i] = scale * (outward[i] @ np.linalg.inv(jacobians))
    sizes = np.linalg.norm(areas, axis=2)
    which = side[:, None] * len(weights) + np.arange(len(weights))
    points = Points.scattered(
        mesh, np.repeat(cells, len(weights)), reference.reshape(-1, dim), which.ravel()
    )
    return PointRule(space, points, sizes * weights), (areas / sizes[..., None]).reshape(-1, dim).T
