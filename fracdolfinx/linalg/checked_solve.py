"""Solves with the user's PETSc options, of which nothing is believed but the true residual."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.linalg.petsc_options import divergence

# Backward errors: what a factorisation leaves, and the most that rounding can account for.
_EXACT, _ROUNDING = 1e-15, 2e-14
# About the condition number of a mild step's matrix, once its rows are scaled.
_MILD_CONDITION = 100.0
# A singular matrix gives a huge x with a small backward error, but hardly reduces the residual.
_LEAST_REDUCTION = 1e-3
_PASSES = 30


class CheckedSolve:
    """Iterative refinement around a KSP whose options may mean anything. Collective.

    Options can change what the stopping test measures, switch it off, overwrite the matrix, or
    pick a method that does not suit it. So the KSP works on copies, scaled so that its absolute
    thresholds have no units, and solves for corrections until the backward error

        ‖W (b − A x)‖ / ‖x‖,  W = 1 / Σ_j |A_ij|,

    is small enough: for a mild step rtol over the condition number, and for a stiff one, whose
    condition is unknown, that of a factorisation.

    Args:
        matrix: A.
        row_sizes: Gives Σ_j |A_ij| for the owned rows.

    Attributes:
        counts: The iterations of each pass of the last solve.
        rounding: The backward error that is accepted once the passes gain no more.
    """

    def __init__(self, matrix: PETSc.Mat, row_sizes: Callable[[], Array]) -> None:
        self._matrix, self._row_sizes = matrix, row_sizes
        self._vectors = [matrix.createVecLeft() for _ in range(4)]
        self._copies: dict[int, tuple[PETSc.Mat, int]] = {}
        self._factor, self.rounding = 1.0, _ROUNDING
        self.counts: list[int] = []

    def measure(self) -> None:
        """Take the sizes of the rows again, after a large change."""
        weights, sizes = self._vectors[0], self._row_sizes()
        sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        if self._matrix.getType() != "python":
            weights.array[:] = np.log2(sizes)
            self._factor = 2.0 ** -round(weights.sum() / weights.getSize())
        weights.array[:] = 1 / sizes

    def load(self, ksp: PETSc.KSP, surrogate: PETSc.Mat | None, changed: bool) -> None:
        """Give the KSP its copies of the matrix, and of another to precondition with."""
        matrices = [self._matrix] if surrogate is None else [self._matrix, surrogate]
        ksp.setOperators(*(self._copy(i, matrix, changed) for i, matrix in enumerate(matrices)))

    def _copy(self, i: int, matrix: PETSc.Mat, changed: bool) -> PETSc.Mat:
        copy, state = self._copies.get(i, (None, -1))
        comm = matrix.getComm().tompi4py()
        if copy is not None and comm.allreduce(copy.stateGet() != state):
            # PETSc has factorised or scaled it in place.
            copy.destroy()
            copy = None
        if copy is not None and not changed:
            return copy
        if matrix.getType() == "python":
            if copy is None:
                context = matrix.getPythonContext()
                copy = PETSc.Mat().createPython(matrix.getSizes(), context, comm=comm).setUp()
            copy.stateIncrease()
        else:
            copy = matrix.copy(copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            copy.scale(self._factor)
            # PETSc 3.25 crashes in a shifted LU unless the diagonal has been looked up before.
            copy.getDiagonal(self._vectors[-1])
        self._copies[i] = (copy, copy.stateGet())
        return copy

    def solve(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, rtol: float | None, scale: float
    ) -> str:
        """Solve to `rtol` times the larger of ‖x‖ and `scale`, or as well as rounding allows.

        Returns:
            Why it failed, or nothing.
        """
        _, residual, correction, _ = self._vectors
        tolerance = max(_EXACT, (rtol or 0.0) / _MILD_CONDITION)
        self.counts = []
        x.set(0.0)
        b.copy(residual)
        first = left = self._weighted(residual)
        if not first:
            return ""
        before = math.inf
        while math.isfinite(left) and left <= before / 2 and len(self.counts) < _PASSES:
            size = residual.norm(PETSc.NormType.INFINITY)
            residual.scale(1 / size)
            correction.set(0.0)
            ksp.solve(residual, correction)
            self.counts.append(ksp.getIterationNumber())
            if ksp.getConvergedReason() <= 0:
                return f"{ksp.getType()}: {divergence(ksp, self.counts[-1])}"
            x.axpy(size * self._factor, correction)
            self._matrix.mult(x, residual)
            residual.aypx(-1.0, b)
            # The first pass may raise the residual of a stiff step while it lowers the error.
            before, left = left if len(self.counts) > 1 else math.inf, self._weighted(residual)
            reference = max(x.norm(), scale)
            goal = tolerance * reference
            if left > before / 2:
                goal = max(goal, self.rounding * reference)
            if left <= min(goal, max(_LEAST_REDUCTION * first, tolerance * scale)):
                return ""
            ksp.setTolerances(rtol=float(np.clip(np.nan_to_num(0.3 * goal / left), 1e-8, 0.01)))
        return f"relative residual {left / first:.1e}: is the problem singular?"

    def _weighted(self, residual: PETSc.Vec) -> float:
        weights, _, _, product = self._vectors
        product.pointwiseMult(weights, residual)
        return product.norm()

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in [*self._vectors, *(copy for copy, _ in self._copies.values())]:
            item.destroy()


def absolute_row_sums(matrix: PETSc.Mat) -> Array:
    """Σ_j |A_ij| for the owned rows of an assembled matrix."""
    starts, _, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.bincount(rows, np.abs(values), len(starts) - 1).astype(float)
