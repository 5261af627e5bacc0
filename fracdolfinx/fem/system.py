"""The linear system of a correction: S e = r, with e = 0 at the Dirichlet unknowns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.space import Space
from fracdolfinx.linalg.linear import STIFF, LinearSolver
from fracdolfinx.linalg.sparse import SharedMatrix

# A preconditioner serves until the numbers that it was built from have moved by this share.
DRIFT = 0.4
# A row that has grown by this factor may have turned stiff, whatever the others have done.
_STIFFENING = 10.0


class CorrectionSystem:
    """Write this rank's share of S to `matrix.values`, `publish` it, and `solve`. Collective.

    Attributes:
        theta: The factor on the operators in S, for a solver that adds one without a matrix.
        masked: The nonzeros off the diagonal in the Dirichlet unknowns' rows and columns.
        fixed_diagonal: Those on their diagonal.
        reactions: This rank's share of what each Dirichlet row lacks after the last solve.
    """

    def __init__(
        self,
        space: Space,
        fixed: NDArray[np.intp],
        make_solver: Callable[["CorrectionSystem"], LinearSolver],
    ) -> None:
        self.space, self.fixed, self.theta = space, fixed, 1.0
        pattern = space.pattern
        self.is_fixed = np.zeros(space.size, dtype=bool)
        self.is_fixed[fixed] = True
        row, column = self.is_fixed[pattern.rows], self.is_fixed[pattern.columns]
        self.masked = np.flatnonzero((row | column) & ~pattern.is_diagonal)
        self._edge = np.flatnonzero(row & ~column)
        self._edge_columns = pattern.columns[self._edge].astype(np.intp)
        self._edge_rows = np.searchsorted(fixed, pattern.rows[self._edge])
        self._edge_values, self.reactions = np.zeros(len(self._edge)), np.zeros(len(fixed))
        self.fixed_diagonal = np.flatnonzero(row & pattern.is_diagonal)
        self._rhs, self._correction = np.zeros(space.size), np.zeros(space.size)
        self.matrix = SharedMatrix(pattern)
        size = (space.owned, pattern.global_size)
        self._vectors = [
            PETSc.Vec().createWithArray(array[: space.owned], size, comm=space.comm)
            for array in (self._rhs, self._correction)
        ]
        self._changed = False
        try:
            self.solver = make_solver(self)
        except BaseException:
            self._free()
            raise
        self.solver.entries = pattern.runs, self.matrix.values
        self._chosen_for = np.empty(0)

    def combine(
        self,
        mass: Array,
        mass_coefficient: Array | None,
        forcing: Array,
        operator: Array,
        theta: float,
        state: Array,
    ) -> Array:
        """M forcing − A state; and unless `mass_coefficient` is None, S = M diag(c) + θ A."""
        p = self.space.pattern
        if mass_coefficient is None:
            return _residual(p.runs, p.run_rows, p.columns, mass, forcing, operator, state)
        return _residual_and_matrix(
            p.runs,
            p.run_rows,
            p.columns,
            mass,
            forcing,
            operator,
            state,
            mass_coefficient,
            theta,
            self.matrix.values,
        )

    def publish(self) -> None:
        """Cut the Dirichlet unknowns loose, keeping a diagonal of their neighbours' size."""
        values = self.matrix.values
        _constrain(values, self._edge, self._edge_values, self.masked, self.fixed_diagonal)
        self.matrix.publish()
        self._changed = True

    def choose_solver(self, operator: Array, theta: float, symmetric: bool) -> None:
        """Pick the method by how the rows of θ × `operator` compare with the rest of S."""
        space, pattern = self.space, self.space.pattern
        reach = space.accumulate(pattern.rows, np.abs(operator)) * (theta / 2)
        capacity = space.accumulate(
            pattern.rows[pattern.diagonal], operator[pattern.diagonal] * -theta
        )
        capacity[: space.owned] += self.matrix.values[pattern.diagonal[: space.owned]]
        excess = space.exchange.to_owners(reach - STIFF * capacity)
        stiff = np.any((excess > 0)[: space.owned] & ~self.is_fixed[: space.owned])
        self.solver.choose(any_rank(space.comm, bool(stiff)), symmetric)
        self._chosen_for = np.abs(self.matrix.values[pattern.diagonal])

    def has_drifted(self) -> bool:
        """Whether the diagonal of S has changed so much that the method must be chosen again."""
        places, comm = self.space.pattern.diagonal, self.space.comm
        now, before, grown = comm.allreduce(_compared(self.matrix.values, places, self._chosen_for))
        return bool(grown or abs(now - before) > DRIFT * max(now, before))

    def solve(self, residual: Array, scale: float) -> tuple[Array, float]:
        """The correction for this rank's share of r, accurate relative to `scale` or to itself.

        Returns:
            The correction, valid until the next solve; and this rank's share of what the
            Dirichlet rows lack afterwards, which is the flux that enters through them.
        """
        _load(residual, self.fixed, self._rhs, self.reactions)
        self.space.exchange.to_owners(self._rhs)
        rhs, correction = self._vectors
        rhs.stateIncrease()
        self.solver.solve(rhs, correction, self._changed, scale)
        self._changed = False
        self._correction[self.fixed] = 0.0
        self.space.exchange.to_ghosts(self._correction)
        edge = self._edge_values, self._edge_rows, self._edge_columns
        return self._correction, _react(*edge, self._correction, self.reactions)

    def close(self) -> None:
        """Free the PETSc objects."""
        self.solver.close()
        self._free()

    def _free(self) -> None:
        for vector in self._vectors:
            vector.destroy()
        self.matrix.close()


def sparse_solver(system: CorrectionSystem, options: Mapping[str, Any]) -> LinearSolver:
    """The solver for a system whose matrix is the whole of it."""
    return LinearSolver(system.matrix.petsc, system.space.dim, options)


@compiled
def _residual(
    runs: NDArray, rows: NDArray, columns: NDArray, mass: Array, g: Array, operator: Array, u: Array
) -> Array:
    residual = np.zeros(len(u))
    for run in range(len(rows)):
        gain = loss = 0.0
        for k in range(runs[run], runs[run + 1]):
            gain += mass[k] * g[columns[k]]
            loss += operator[k] * u[columns[k]]
        residual[rows[run]] += gain - loss
    return residual


@compiled
def _residual_and_matrix(
    runs: NDArray,
    rows: NDArray,
    columns: NDArray,
    mass: Array,
    g: Array,
    operator: Array,
    u: Array,
    mass_coefficient: Array,
    theta: float,
    values: Array,
) -> Array:
    residual = np.zeros(len(u))
    for run in range(len(rows)):
        gain = loss = 0.0
        for k in range(runs[run], runs[run + 1]):
            j, m, a = columns[k], mass[k], operator[k]
            gain += m * g[j]
            loss += a * u[j]
            values[k] = m * mass_coefficient[j] + theta * a
        residual[rows[run]] += gain - loss
    return residual


@compiled
def _compared(values: Array, diagonal: NDArray, before: Array) -> Array:
    """The trace now and before, and the count of entries that have grown much."""
    now = then = grown = 0.0
    for i in range(len(before)):
        entry = abs(values[diagonal[i]])
        now, then, grown = now + entry, then + before[i], grown + (entry > _STIFFENING * before[i])
    return np.array([now, then, grown])


@compiled
def _constrain(
    values: Array, edge: NDArray, saved: Array, masked: NDArray, diagonal: NDArray
) -> None:
    for i in range(len(edge)):
        saved[i] = values[edge[i]]
    for k in masked:
        values[k] = 0.0
    for k in diagonal:
        values[k] = abs(values[k]) or 1.0


@compiled
def _load(residual: Array, fixed: NDArray, rhs: Array, reactions: Array) -> None:
    for i in range(len(rhs)):
        rhs[i] = residual[i]
    for k in range(len(fixed)):
        reactions[k], rhs[fixed[k]] = -rhs[fixed[k]], 0.0


@compiled
def _react(weights: Array, rows: NDArray, columns: NDArray, x: Array, reactions: Array) -> float:
    for i in range(len(weights)):
        reactions[rows[i]] += weights[i] * x[columns[i]]
    return reactions.sum()
