"""A Jacobian that may be singular: its null space is checked, completed and pinned."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, SolverError
from fracdolfinx.core.parallel import greatest
from fracdolfinx.models.nullspace import NullSpace, null_vectors
from fracdolfinx.steppers.forms.solving.jacobian import Jacobian

# |J z| over |J| |z|: for a vector that is known to be null, and to take a constant for one.
_STILL_NULL, _CERTAINLY_NULL = 1e-8, 3e-14
# A scaled matrix that magnifies a random vector this much may be singular.
_SUSPECT = 1e10
# The share of the load that may be out of balance, and that of the terms which is rounding.
_IMBALANCE, _ROUNDING = 1e-6, 1e-14


class PinnedJacobian(Jacobian):
    """Solves for the correction that is orthogonal to the null space. Collective.

    The null space holds the declared vectors, the constants of components that the matrix ignores,
    and, if the first matrix is singular even so, what inverse iteration finds.

    Args:
        arguments: See `Jacobian`.
        declared: The user's null vectors, as columns over the owned unknowns.
        evolves: Whether a time derivative sees a vector. It then only seems to be null,
            because a very long step has lost that term to rounding.
    """

    def __init__(self, *arguments: Any, declared: Array, evolves: Callable[[Array], bool]) -> None:
        super().__init__(*arguments)
        self._given, components = declared.shape[1], self._components
        declared = components.stagewise(np.repeat(declared, components.stages, axis=0))
        self._declared, self._evolves = declared, evolves
        self._found = declared[:, :0]
        self.nullspace = NullSpace(self._comm, self._found, np.ones(len(declared)))
        self._examined, self._load = False, np.zeros(0)

    def update(self, residuals: Array, least: Array, keep: bool = False) -> bool:
        """See `Jacobian.update`. Other pins count as other scales."""
        before = self.nullspace
        return super().update(residuals, least, keep) or self.nullspace is not before

    def _finish(self) -> None:
        trace = self._trace
        super()._finish()
        for i, vector in enumerate(self._declared.T):
            if (leak := self._leak(vector)) > _STILL_NULL:
                raise InputError(
                    f"vector {i % self._given + 1} of nullspace is not a null vector: adding it to "
                    f"u changes F, or a Dirichlet value, by {min(leak, 1):.1g} of its terms"
                )
        kept = self._null(self._found, _STILL_NULL)
        if not self._examined or kept.shape != self._found.shape:
            self._adopt(kept)
        if self._trace != trace and not self.is_mild:
            constants = self._components.labels[:, None] == np.flatnonzero(self._counts)
            self._extend(
                self._null(self._components.stagewise(constants.astype(float)), _CERTAINLY_NULL)
            )
        if not self._examined and not self.is_mild:
            self._extend(self._search())
        self._examined = True
        self._pin()

    def _search(self) -> Array:
        """The null vectors that are not known yet."""
        weights = self._pin()
        more = (
            self._found[:, :0]
            if self._is_regular()
            else null_vectors(self.matrix, self._components.stages)
        )
        self._add_at_pins(-weights)
        if not more.shape[1]:
            return more
        # Rounding in a component that takes no part could be huge in that component's units.
        takes_part = self._components.greatest(*more.T).max(axis=0) > _STILL_NULL
        scales = self.columns * takes_part[self._components.labels]
        return self._null(more * scales[:, None], _STILL_NULL)

    def _null(self, vectors: Array, tolerance: float) -> Array:
        return vectors[:, [self._leak(vector) <= tolerance for vector in vectors.T]]

    def _extend(self, vectors: Array) -> None:
        if not vectors.shape[1]:
            return
        if any(self._evolves(vector) for vector in vectors.T):
            self._seen, self._trace = None, np.nan
            raise SolverError(
                "the step is so long that its time derivative is lost to rounding, which leaves "
                "the matrix singular; take shorter steps"
            )
        joined = NullSpace(self._comm, np.hstack([self.nullspace.basis, vectors]), self.columns)
        if len(joined) > len(self.nullspace):
            self._adopt(np.hstack([self._found, vectors]))

    def _adopt(self, found: Array) -> None:
        self._found = found
        self.nullspace = NullSpace(self._comm, np.hstack([self._declared, found]), self.columns)
        self._load = np.zeros(len(self.nullspace))
        self.solver.choose(stiff=not self.is_mild, symmetric=False)

    def _pin(self) -> Array:
        """Add ±1, with the sign that keeps a matrix definite or a saddle point one."""
        if not len(self.nullspace):
            return np.zeros(0)
        weights = np.where(self.matrix.getDiagonal(self._b).array_r[self.nullspace.pins] > 0, 1, -1)
        self._add_at_pins(weights)
        return weights

    def _add_at_pins(self, weights: Array) -> None:
        if len(self.nullspace):
            self._b.set(0.0)
            self._b.array[self.nullspace.pins] = weights
            self.matrix.setDiagonal(self._b, PETSc.InsertMode.ADD)
            self._changed = True

    def _is_regular(self) -> bool:
        self._b.array[:] = np.random.default_rng(self._comm.rank).normal(size=len(self._free))
        try:
            self.solver.solve(self._b, self._x, True, 0.0)
        except SolverError:
            return False
        return bool(self._x.norm() < _SUSPECT * self._b.norm())

    def _leak(self, vector: Array) -> float:
        """The greatest |J z| over |J| |z| among the rows."""
        sizes = self._components.greatest(vector)[0]
        self._x.array[:] = vector / self.columns
        self.matrix.mult(self._x, self._b)
        # A row whose entries are all rounding is judged by the others of its equation.
        typical = (self._coupling.blocks @ sizes)[self._components.labels]
        own = self.magnitudes @ sizes
        terms = self.rows * (own + typical * np.where(own < _ROUNDING * typical, 1.0, 1e-3))
        image = np.abs(self._b.array_r)
        leaks = np.divide(image, np.maximum(terms, image), where=image > 0, out=0 * image)
        return greatest(self._comm, leaks.max(initial=0))

    def solve(self, rhs: Array, scale: float = 0.0) -> Array:
        """See `Jacobian.solve`."""
        x = super().solve(rhs, scale)
        if not len(self.nullspace):
            return x
        return self.nullspace.remove(self.columns * x) / self.columns

    def require_consistent(self, first: Array, last: Array, sizes: Array) -> None:
        """Refuse a solution that misses the pins' equations, given its first and last residual."""
        null = self.nullspace
        weights = np.abs(null.basis) * (self.rows / self.columns)[:, None]
        terms = np.array([np.abs(first), self.magnitudes @ sizes])
        load, size = self._comm.allreduce(terms @ weights) * null.at_pins(self.columns / self.rows)
        # Near a steady state a step's own load is no more than the imbalance.
        self._load = np.maximum(self._load, load)
        imbalance = np.abs(null.at_pins(last))
        if (failing := imbalance > _IMBALANCE * self._load + _ROUNDING * size).any():
            share = np.max(imbalance[failing] / np.maximum(self._load, imbalance)[failing])
            raise SolverError(
                "the system is singular and has no solution: F fixes u only up to a null space, "
                f"and {share:.1g} of the load on that is out of balance, such as a net flux into "
                "a closed domain or a net force on a free body. Balance the data, or add a "
                "boundary condition"
            )
