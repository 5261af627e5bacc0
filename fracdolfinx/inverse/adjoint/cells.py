"""The weak forms inside the cells, differentiated by their coefficients at quadrature points."""

from functools import cached_property

import numpy as np

from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.combination import evaluated
from fracdolfinx.fem.space import Space
from fracdolfinx.fem.streamline import Tests
from fracdolfinx.mesh.points import tabulate


class CellForms:
    """Tables for all owned cells, which serve every run on a space. Nothing here communicates.

    Attributes:
        points: The quadrature points.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.points = space, space.points(space.rule[0])
        self._table = tabulate(space.element, space.rule[0], 1)
        self._shape = len(space.cells), len(space.rule[1])

    @cached_property
    def transposition(self) -> Indices:
        """`values[transposition]` is this rank's share of the transposed matrix."""
        positions = self.space.positions
        order = np.arange(len(self.space.mass), dtype=np.int32)
        order[positions] = positions.transpose(0, 2, 1)
        return order

    @cached_property
    def volumes(self) -> Array:
        """Of the points."""
        return self.space.volumes(self.points, self.space.rule[1])

    @cached_property
    def _gradients(self) -> Array:
        """∇φ, shape (cells, points per cell or 1, functions, dim)."""
        reference = self._table[1:, : 1 if self.space.is_linear else None]
        return reference.transpose(1, 2, 0) @ np.linalg.inv(self.points.jacobians())

    def _tests(self, tests: Tests) -> Array:
        """ψ = φ + δ b·∇φ, shape (cells, points per cell, functions)."""
        if not tests:
            return np.broadcast_to(self._table[0], (len(self.space.cells), *self._table[0].shape))
        dim, delta = self.space.dim, np.asarray(evaluated(tests["upwinding"]))
        velocity = np.broadcast_to(evaluated(tests["velocity"]), (dim, len(self.volumes)))
        along = self._gradients @ velocity.T.reshape(*self._shape, dim, 1)
        return self._table[0] + delta[:, None, None] * along[..., 0]

    def load(self, multiplier: Array, tests: Tests, cells: Indices | None = None) -> Array:
        """∂(f, ψ(λ))/∂f, at the points of some cells or of all."""
        chosen = slice(None) if cells is None else cells
        local = multiplier[self.space.unknowns[chosen]]
        tested = np.einsum("cqa,ca->cq", self._tests(tests)[chosen], local)
        return (tested * self.volumes.reshape(self._shape)[chosen]).ravel()

    def operator(self, role: str, shape: tuple[int, ...], pairs: Array, tests: Tests) -> Array:
        """∂(−λᵀA u)/∂(the coefficient), given λ_i u_j or a sum of those at A's nonzeros."""
        local, values = pairs[self.space.positions][:, None], self._table[0][:, :, None]
        if role == "reaction":
            found = -(self._tests(tests)[:, :, None] @ local @ values)[..., 0, 0]
        elif role == "velocity":
            found = (self._gradients.swapaxes(2, 3) @ local @ values)[..., 0]
        else:
            found = -self._gradients.swapaxes(2, 3) @ local @ self._gradients
            found = found if shape else np.trace(found, axis1=2, axis2=3)
        found = np.broadcast_to(found, (*self._shape, *shape)).reshape(-1, *shape)
        return np.moveaxis(found, 0, -1) * self.volumes
