"""Values at scattered points."""

import itertools
import warnings
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fracdolfinx.coefficients.expressions import AXES, Lookup
from fracdolfinx.coefficients.inputs.base import Input, numbers
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, require_choice
from fracdolfinx.mesh.domain import Domain, point_text

MAX_POINTS = 200_000
# Of the mesh's extent along an axis: how far it may reach past the points without a warning.
_MARGIN = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Scattered(Input):
    """Values at scattered points, such as boreholes, for the `inputs` of a model.

    Attributes:
        points: Shape (n, dim), or (n,) along x. Along further axes of the mesh nothing changes.
        values: One for each point.
        interpolation: "linear" on the points' Delaunay triangulation, and beyond it the value at
            the nearest place on its hull; or "nearest": the value of the nearest point.
    """

    points: Array
    values: Array
    _: KW_ONLY
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        require_choice("interpolation", self.interpolation, ("linear", "nearest"))
        values = numbers("values", self.values, MAX_POINTS)
        points = numbers("points", self.points, 3 * MAX_POINTS)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or values.shape != points.shape[:1] or points.shape[1] > 3:
            raise InputError(
                f"points has shape {points.shape} and values {values.shape}; each value needs a "
                "row of 1 to 3 coordinates"
            )
        # Sorted, so that their order cannot decide a tie.
        rows, dim = np.unique(np.column_stack([points, values]), axis=0), points.shape[1]
        points, values = (
            numbers("points", part, rows.size) for part in (rows[:, :-1], rows[:, -1])
        )
        if (same := np.all(points[1:] == points[:-1], axis=1)).any():
            raise InputError(
                f"there are different values at {point_text(points[same.argmax()])}; keep one, or "
                "their mean"
            )
        self._set(points=points, values=values, variables=frozenset(AXES[:dim]))
        self._set(jumps=self.interpolation == "nearest")
        spread = np.linalg.svd(points - points[0], compute_uv=False)
        if not self.jumps and (len(points) <= dim or spread[-1] <= 1e-9 * spread[0]):
            raise InputError(
                f"the points lie {('at one place', 'on a line', 'in a plane')[dim - 1]}; give "
                'fewer coordinates, or set interpolation to "nearest"'
            )

    def __repr__(self) -> str:
        return f"<Scattered values at {len(self.values)} points>"

    @cached_property
    def _finder(self) -> Any:
        from scipy import spatial

        # From the first point, since map coordinates leave a triangulation few digits.
        kind = spatial.KDTree if self.jumps else spatial.Delaunay
        return kind(self.points - self.points[0])

    def sample(self, x: Array, cells: Any = None) -> Array:
        """See `Lookup.sample`."""
        dim = self.points.shape[1]
        at = x[:dim].T - self.points[0]
        if self.jumps:
            # A point midway between two goes one way, however it was rounded.
            bias = 1e-9 * np.ptp(self.points, axis=0) * np.sqrt([1, 2, 3])[:dim]
            return self.values[self._finder.query(at + bias)[1]]
        if dim == 1:
            return np.interp(x[0], self.points[:, 0], self.values)
        simplex = self._finder.find_simplex(at, tol=1e-9)
        maps = self._finder.transform[simplex]
        shares = np.einsum("nij,nj->ni", maps[:, :dim], at - maps[:, dim])
        corners = self.values[self._finder.simplices[simplex]]
        values = corners[:, dim] + np.sum(shares * (corners[:, :dim] - corners[:, dim:]), axis=1)
        if (beyond := simplex < 0).any():
            values[beyond] = self._on_hull(at[beyond])
        return np.clip(values, self.values.min(), self.values.max())

    @cached_property
    def _hull(self) -> list[tuple[Any, ...]]:
        """For each of its vertices, edges and faces: a corner, its sides, and their values."""
        facets, found = np.sort(self._finder.convex_hull, axis=1), []
        for size in range(1, facets.shape[1] + 1):
            columns = itertools.combinations(range(facets.shape[1]), size)
            for face in np.unique(np.vstack([facets[:, c] for c in columns]), axis=0):
                corners, values = self._finder.points[face], self.values[face]
                sides = corners[1:] - corners[0]
                found.append((corners[0], sides, np.linalg.pinv(sides), values))
        return found

    def _on_hull(self, at: Array) -> Array:
        nearest, found = np.full(len(at), np.inf), np.zeros(len(at))
        for corner, sides, inverse, values in self._hull:
            shares = (at - corner) @ inverse
            near = np.flatnonzero(np.all(shares >= 0, axis=1) & (shares.sum(axis=1) <= 1))
            distance = np.sum((at[near] - corner - shares[near] @ sides) ** 2, axis=1)
            closer = distance < nearest[near]
            near = near[closer]
            nearest[near] = distance[closer]
            found[near] = values[0] + shares[near] @ (values[1:] - values[0])
        return found

    def enclose(self, low: Array, high: Array, cells: Any = None) -> tuple[Array, Array]:
        """The value in the middle: no bounds are known that shrink with the box."""
        middle = self.sample((low + high) / 2)
        return middle, middle

    def _place(self, domain: Domain, label: str) -> Lookup:
        if (dim := self.points.shape[1]) > domain.dim:
            raise InputError(f"{label} has points in {dim}D, and the mesh is {domain.dim}D")
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        first, last = domain.bounds[:dim].T
        spans = (
            f"the points lie between {point_text(low)} and {point_text(high)}, and the mesh "
            f"between {point_text(first)} and {point_text(last)}"
        )
        if np.any(np.maximum(low - last, first - high) > _MARGIN * (last - first)):
            raise InputError(f"{label} is not where the mesh is: {spans}")
        if np.any(np.maximum(low - first, last - high) > _MARGIN * (last - first)):
            warnings.warn(
                f"the mesh reaches well beyond {label}, whose outermost values are used there: "
                f"{spans}",
                stacklevel=2,
            )
        return self
