"""An additive multilevel preconditioner for the fractional Laplacian, on any mesh."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.linalg.petsc_options import Options
from fracdolfinx.operators.laplacian.stiffness import Preconditioner, StepOperator

# The surrogate takes fewer iterations while it is within this factor of H.
_NEAR_ENOUGH = 3.0
_GAMG = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 8, "pc_gamg_aggressive_coarsening": 0}
_GAMG |= {"mg_coarse_pc_type": "jacobi"}


class MultilevelPreconditioner(Preconditioner):
    """Σ_l P_l D_l⁻¹ P_lᵀ over the levels that GAMG finds for the Laplacian, after Bramble, Pasciak
    and Xu.

    D_l is the diagonal of S on that level, and ν diag(M)^{1−s} diag(K)^s for H.
    """

    patience = 100

    def __init__(self, step: StepOperator) -> None:
        self._step = step
        self._prolongations: list[PETSc.Mat] = []
        self._vectors: list[PETSc.Vec] = []

    def update(self, symmetric: bool) -> bool:
        """See `Preconditioner.update`. It knows no advection."""
        step = self._step
        if not symmetric or step.tangent()[1] < _NEAR_ENOUGH:
            return False
        if not self._vectors:
            self._coarsen()
        self._inverses = [
            1 / np.maximum(np.abs(sparse) + step.weight * fractional, 1e-300)
            for sparse, fractional in zip(self._diagonals(step.sparse), self._blends, strict=True)
        ]
        return True

    def _coarsen(self) -> None:
        surrogate, comm = self._step.surrogate, self._step.surrogate.space.comm
        mass, stiffness = map(surrogate.matrix, (surrogate.space.mass, surrogate.stiffness))
        ksp, options = PETSc.KSP().create(comm), Options(comm, {})
        ksp.setOperators(stiffness.petsc)
        options.configure(ksp, _GAMG)
        (pc := ksp.getPC()).setUp()
        self._prolongations = [pc.getMGInterpolation(n) for n in range(pc.getMGLevels() - 1, 0, -1)]
        self._vectors = [mass.petsc.createVecRight()]
        self._vectors += [prolongation.createVecRight() for prolongation in self._prolongations]
        diagonals = (self._diagonals(matrix.petsc) for matrix in (mass, stiffness))
        self._blends = list(map(surrogate.blend, *diagonals))
        options.clear()
        for item in (pc, ksp):
            item.destroy()
        for matrix in (mass, stiffness):
            matrix.close()

    def _diagonals(self, matrix: PETSc.Mat) -> list[Array]:
        """Of P_lᵀ A P_l on each level, from the finest."""
        levels = [matrix]
        for prolongation in self._prolongations:
            levels.append(levels[-1].ptap(prolongation))
        pairs = zip(levels, self._vectors, strict=True)
        diagonals = [level.getDiagonal(vector).array_r.copy() for level, vector in pairs]
        for level in levels[1:]:
            level.destroy()
        return diagonals

    def solve(self, residual: Array) -> Array:
        """See `Preconditioner.solve`."""
        vectors = self._vectors
        steps = list(zip(self._prolongations, vectors, vectors[1:], strict=False))
        vectors[0].array[:] = residual
        for prolongation, fine, coarse in steps:
            prolongation.multTranspose(fine, coarse)
        for vector, inverse in zip(vectors, self._inverses, strict=True):
            vector.array[:] *= inverse
        for prolongation, fine, coarse in reversed(steps):
            prolongation.multAdd(coarse, fine, fine)
        return vectors[0].array_r

    def close(self) -> None:
        """See `Preconditioner.close`."""
        for item in (*self._prolongations, *self._vectors):
            item.destroy()
        self._prolongations, self._vectors = [], []
