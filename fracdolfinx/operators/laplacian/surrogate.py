"""Sparse matrices that stand for the fractional Laplacian in a preconditioner."""

import math
from functools import cached_property

import numpy as np

from fracdolfinx.core.arrays import Array, Mask
from fracdolfinx.core.parallel import greatest
from fracdolfinx.fem.space import Space
from fracdolfinx.linalg.sparse import SharedMatrix


class Surrogate:
    """H is about M (M⁻¹ K)^s, for the mass matrix M and a stiffness matrix K. All is collective.

    Args:
        space: The space.
        is_fixed: Whether each local unknown has a Dirichlet value.
        order: α = 2 s.
        stiffness: The values of K, if that is not the Laplacian's.
        spectrum: Bounds on the positive eigenvalues of M⁻¹ K, if they are known.
    """

    def __init__(
        self,
        space: Space,
        is_fixed: Mask,
        order: float,
        stiffness: Array | None = None,
        spectrum: tuple[float, float] | None = None,
    ) -> None:
        self.space, self.is_fixed, self.power = space, is_fixed, order / 2
        self._stiffness, self._spectrum = stiffness, spectrum
        self.is_free = ~is_fixed[: space.owned]

    @property
    def stiffness(self) -> Array:
        """The values of K."""
        return self.space.stiffness if self._stiffness is None else self._stiffness

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """Of M and of K, at the owned unknowns."""
        space, places = self.space, self.space.pattern.diagonal
        mass, stiffness = (
            space.exchange.to_owners(space.accumulate(space.pattern.rows[places], values[places]))
            for values in (space.mass, self.stiffness)
        )
        return mass[: space.owned], stiffness[: space.owned]

    def blend(self, mass: Array, stiffness: Array) -> Array:
        """About the diagonal of H, from those of M and K in the same basis."""
        return mass ** (1 - self.power) * stiffness**self.power

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """As given; or about that of a cube of the mesh's volume, with its smallest cells."""
        if self._spectrum is not None:
            return self._spectrum
        space, (mass, stiffness) = self.space, self.diagonals
        low = space.dim * math.pi**2 / space.integral(np.ones(space.size)) ** (2 / space.dim)
        return low, max(3 * greatest(space.comm, (stiffness / mass).max(initial=0)), 2 * low)

    def tangent(self, floor: float) -> tuple[float, float]:
        """The λ at which the tangent to λ^s is nearest to it, and by what factor it may exceed it.

        The tangent is a multiple of the chord over the spectrum. Where λ^s is below the
        `floor`, other terms outweigh it.
        """
        s, (low, high) = self.power, self.spectrum
        if floor > low**s:
            low = high / 2 if floor > (high / 2) ** s else floor ** (1 / s)
        log = math.log(high / low)
        ratio = high / low * math.expm1((s - 1) * log) / (s - 1) * s / math.expm1(s * log)
        return low * ratio, (1 - s) * ratio**s + s * ratio ** (s - 1)

    def values(self, touching: float) -> Array:
        """Of r M + c K, where r + c λ is the tangent to λ^s at this λ."""
        s = self.power
        return touching**s * ((1 - s) * self.space.mass + s / touching * self.stiffness)

    def cut_loose(self, values: Array, diagonal: bool = False) -> Array:
        """The values with none in the fixed unknowns' rows and columns, or just a diagonal."""
        pattern = self.space.pattern
        is_cut = self.is_fixed[pattern.rows] | self.is_fixed[pattern.columns]
        return np.where(is_cut & ~(pattern.is_diagonal & diagonal), 0.0, values)

    def matrix(self, values: Array) -> SharedMatrix:
        """With these values, and the fixed unknowns cut loose. The caller closes it."""
        matrix = SharedMatrix(self.space.pattern)
        matrix.values[:] = self.cut_loose(values, diagonal=True)
        matrix.publish()
        return matrix
