"""Solves for all the stages of a step at once. Arrays have a row for each stage."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.errors import SolverError
from fracdolfinx.linalg.linear import LinearSolver
from fracdolfinx.linalg.petsc_options import divergence

Map = Callable[[Array], Array]

_ITERATIONS, _RESTART = 200, 50
# H serves until its mass coefficient is off by this factor somewhere.
DRIFT = 3.0
# In 2D and 3D, all stages are factorised together once so many steps have had one matrix.
PATIENCE = 6
# By dimension, the most unknowns of all stages that are factorised together.
WHOLE_UP_TO = {1: np.inf, 2: 200_000, 3: 4_000}
# A matrix of weights is singular if its determinant is this far below that of its greatest entry.
_SINGULAR = 1e-3
# The stages split if the eigenvectors have at most this condition, and leave this much coupling.
_WORST_BASIS, _UNCOUPLED = 1e4, 1e-11


class StageKrylov:
    """GMRES for S = W ⊗ M + I ⊗ A, preconditioned by solves with one H = c M + A. Collective.

    The preconditioner is H⁻¹ (I + E H⁻¹) with E = (c² W⁻¹ − c) ⊗ M. For an eigenvalue βc of W, it
    leaves the eigenvalues 1 + (β + 1/β − 2) m a/(m + a)², where m and a belong to c M and A. They
    are 1 for mild and for stiff modes, and within 0.2 of it for three stages of u_t. They change
    only to second order with log c, so H serves many different steps.

    Where H⁻¹ is only Jacobi's, M in E must be its diagonal too. The whole of it could outweigh the
    diagonal of H, and make the preconditioner singular.

    Args:
        matrix: H.
        inner: Its solver.
        stages: Their number.

    Attributes:
        iterations: Of GMRES, in total.
        is_fresh: No solve has succeeded with this H yet.
        is_slow: The last solve took far longer than the first with this H.
    """

    def __init__(self, matrix: PETSc.Mat, inner: LinearSolver, stages: int) -> None:
        self._inner, self._stages, self._comm = inner, stages, matrix.getComm().tompi4py()
        self._inner_x, self._inner_b = matrix.createVecs()
        size = tuple(stages * n for n in matrix.getSizes()[0])
        self._shell = PETSc.Mat().createPython((size, size), self, comm=self._comm)
        self._x, self._b = self._shell.createVecs()
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(self._shell)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        self._method, self._exact, self.iterations = "", inner.is_checked, 0
        self._error: Exception | None = None
        self.is_fresh, self.is_slow, self._first_count = True, False, 0

    @property
    def is_pointwise(self) -> bool:
        """Whether the next solve takes the diagonal of H for H."""
        return self._inner.method == "jacobi" and not self._exact

    def renew(self) -> None:
        """The solver has been chosen for a new H. One whole solve builds and tests it."""
        self.is_fresh, self.is_slow = True, False
        if self._inner.method != self._method:
            self._method, self._exact = self._inner.method, self._inner.is_checked
        self._inner_b.array[:] = np.cos(np.arange(self._inner_b.getLocalSize()))
        self._inner.solve(self._inner_b, self._inner_x, True, 0.0)

    def solve(
        self, apply: Map, coupler: Callable[[], Map], rhs: Array, rtol: float, scale: float
    ) -> Array:
        """x with S x = rhs, to `rtol` times the larger of ‖x‖ and `scale`.

        Args:
            apply: The product with S.
            coupler: Makes the product with E, as `is_pointwise` needs it.
            rhs, rtol, scale: As above, at the owned unknowns.

        Raises:
            SolverError: GMRES failed, also with exact solves for H.
        """
        self._apply, ksp = apply, self._ksp
        self._b.array[:] = rhs.ravel()
        ksp.setTolerances(rtol=rtol, atol=max(rtol * scale, 1e-300), max_it=_ITERATIONS)
        while True:
            self._error, self._couple = None, coupler()
            ksp.solve(self._b, self._x)
            self.iterations += (count := ksp.getIterationNumber())
            if self._error is not None:
                raise self._error
            if ksp.getConvergedReason() > 0:
                self._first_count = count if self.is_fresh else self._first_count
                self.is_fresh, self.is_slow = False, count > max(2 * self._first_count, 8) + 3
                return self._x.array_r.reshape(rhs.shape).copy()
            if self._exact:
                cause = divergence(ksp, count)
                raise SolverError(f"the linear solver did not converge for the stages ({cause})")
            self._exact = True

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = S x, for PETSc."""
        y.array[:] = self._apply(self._rows(x)).ravel()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The preconditioner, for PETSc. An error waits until PETSc has returned."""
        rhs = self._rows(x)
        try:
            y.array[:] = self._each(rhs + self._couple(self._each(rhs))).ravel()
        except (SolverError, ValueError) as error:
            self._error = self._error or error
            y.set(np.nan)

    def _rows(self, x: PETSc.Vec) -> Array:
        return x.array_r.reshape(self._stages, x.getLocalSize() // self._stages)

    def _each(self, rhs: Array) -> Array:
        images = np.empty_like(rhs)
        for row, image in zip(rhs, images, strict=True):
            self._inner_b.array[:] = row
            if self._exact:
                self._inner.solve(self._inner_b, self._inner_x, False, 0.0)
            else:
                self._inner.precondition(self._inner_b, self._inner_x)
            image[:] = self._inner_x.array_r
        return images

    def close(self) -> None:
        """Free the PETSc objects, but not the inner solver."""
        for item in (self._ksp, self._shell, self._x, self._b, self._inner_x, self._inner_b):
            item.destroy()


class WholeSystem:
    """Factorisations of all the stages, on a single rank.

    If the matrix is W ⊗ M + I ⊗ A, the real block form of W splits it into a system for each real
    eigenvalue and each complex pair. That takes about a third of the work for four stages.

    Args:
        starts, columns: The nonzeros of one stage's matrix, in CSR form.
        splits: Look for such a W, which takes longer than a factorisation in 1D.

    Attributes:
        solves: How many there have been.
    """

    def __init__(self, starts: Any, columns: Any, splits: bool) -> None:
        self._csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._splits, self.solves = splits, 0
        self._parts: list[_Factorised] = []
        self._basis: Array | None = None

    def write(self, blocks: Array, weights: Array) -> None:
        """Take the matrix, with the shape (stages, stages, nonzeros), and a guess at W."""
        found = _split(blocks, weights) if self._splits else None
        self._basis, parts = found or (None, [blocks])
        if [len(part) for part in parts] != [part.stages for part in self._parts]:
            self.close()
            self._parts = [_Factorised(self._csr, len(part)) for part in parts]
        for part, values in zip(self._parts, parts, strict=True):
            part.write(values)

    def solve(self, rhs: Array) -> Array:
        """x with S x = rhs."""
        self.solves += 1
        if self._basis is None:
            return self._parts[0].solve(rhs)
        rows, first = np.linalg.inv(self._basis) @ rhs, 0
        for part in self._parts:
            own = rows[first : (first := first + part.stages)]
            own[:] = part.solve(own)
        return self._basis @ rows

    def close(self) -> None:
        """Free the PETSc objects."""
        while self._parts:
            self._parts.pop().close()


def _split(blocks: Array, weights: Array) -> tuple[Array, list[Array]] | None:
    """T and the diagonal blocks of T⁻¹ S T, if W's real eigenvectors T leave no others."""
    values, vectors = np.linalg.eig(weights)
    groups = [
        [v.real, v.imag] if value.imag else [v.real]
        for value, v in zip(values, vectors.T, strict=True)
        if value.imag >= 0
    ]
    basis, count = np.column_stack([v for group in groups for v in group]), len(weights)
    if len(groups) == 1 or np.linalg.cond(basis) > _WORST_BASIS:
        return None
    turned = np.kron(np.linalg.inv(basis), basis.T) @ blocks.reshape(count**2, -1)
    turned, parts, first = turned.reshape(blocks.shape), [], 0
    sizes = np.abs(turned).max(axis=(0, 1))
    for group in groups:
        own = slice(first, first := first + len(group))
        parts.append(turned[own, own].copy())
        turned[own, own] = 0.0
    return (basis, parts) if (np.abs(turned) <= _UNCOUPLED * sizes).all() else None


class _Factorised:
    """A matrix with a dense block of some stages at each nonzero."""

    def __init__(self, csr: tuple[Any, Any], stages: int) -> None:
        self._csr, self.stages, size = csr, stages, stages * (len(csr[0]) - 1)
        self._matrix = PETSc.Mat().createBAIJ(size, stages, csr=csr, comm=MPI.COMM_SELF)
        self._x, self._b = self._matrix.createVecs()
        self._solver, self._changed = LinearSolver(self._matrix, 1, {}), False

    def write(self, blocks: Array) -> None:
        self._matrix.setValuesBlockedCSR(*self._csr, blocks.transpose(2, 0, 1).ravel())
        self._matrix.assemble()
        self._solver.choose(stiff=True, symmetric=False)
        self._changed = True

    def solve(self, rhs: Array) -> Array:
        self._b.array.reshape(rhs.shape[::-1])[:] = rhs.T
        self._solver.solve(self._b, self._x, self._changed, 0.0)
        self._changed = False
        return self._x.array_r.reshape(rhs.shape[::-1]).T.copy()

    def close(self) -> None:
        self._solver.close()
        for item in (self._matrix, self._x, self._b):
            item.destroy()


@compiled
def means_and_inverses(weights: Array) -> tuple[Array, Array]:
    """For each s × s matrix W[:, :, point], c = |det W|^{1/s} and c W⁻¹.

    A singular one gets a positive c, unless it is 0, and the identity.
    """
    s, count = weights.shape[0], weights.shape[2]
    means, inverses, a = np.zeros(count), np.zeros(weights.shape), np.empty((s, 2 * s))
    for p in range(count):
        size, determinant = 0.0, 1.0
        for i in range(s):
            for j in range(s):
                size = max(size, abs(weights[i, j, p]))
        for i in range(s):
            for j in range(s):
                a[i, j], a[i, s + j] = weights[i, j, p] / (size or 1.0), i == j
        for k in range(s):
            best = k
            for i in range(k + 1, s):
                best = i if abs(a[i, k]) > abs(a[best, k]) else best
            pivot = a[best, k]
            determinant *= abs(pivot)
            for j in range(2 * s):
                a[best, j], a[k, j] = a[k, j], a[best, j] / (pivot or 1.0)
            for i in range(s):
                factor = a[i, k] * (i != k)
                for j in range(2 * s):
                    a[i, j] -= factor * a[k, j]
        mean = determinant ** (1 / s)
        means[p] = size * max(mean, _SINGULAR)
        for i in range(s):
            for j in range(s):
                inverses[i, j, p] = mean * a[i, s + j] if mean > _SINGULAR else i == j
    return means, inverses


@compiled
def pointwise_product(weights: Array, values: Array) -> Array:
    """Σ_j weights[j] values[j] at each point. One column of weights stands for all points."""
    total = np.zeros(values.shape[1])
    for j in range(len(values)):
        row, value = weights[j], values[j]
        if len(row) == len(total):
            for p in range(len(total)):
                total[p] += row[p] * value[p]
        else:
            for p in range(len(total)):
                total[p] += row[0] * value[p]
    return total
