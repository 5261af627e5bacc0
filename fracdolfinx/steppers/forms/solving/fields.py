"""What PETSc's preconditioners need to know of a form: its fields and its near null space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.linalg.linear import LinearSolver
from fracdolfinx.mesh.jit import compile_form
from fracdolfinx.models.nullspace import declared_vectors, independent
from fracdolfinx.models.variational import VariationalProblem


class FieldSolver(LinearSolver):
    """Solves with R J C for one stage, where the diagonal R and C are those of `rescale`.

    Split i of `fieldsplit` is unknown i of a list, or part i of a mixed space.
    """

    def __init__(
        self, matrix: PETSc.Mat, problem: VariationalProblem, options: Mapping[str, Any]
    ) -> None:
        super().__init__(matrix, problem.domain.dim, options)
        self._V = V = problem.u.function_space
        self._near = declared_vectors(problem.near_nullspace, V, "near_nullspace")
        # Our own methods take a factorisation for exact, so it must be that of J.
        form = problem.preconditioner if "pc_type" in self._options.given else None
        self._form = None if form is None else compile_form(form)
        self._extra = None if self._form is None else petsc.create_matrix(self._form, "aij")
        self._attached: list[Any] = []
        self._whole: PETSc.NullSpace | None = None

    def rescale(self, rows: Array, columns: Array) -> None:
        """Take R, which is 0 at the fixed unknowns, and C. `choose` must follow."""
        self._rows, self._columns = rows, columns
        if self._near.shape[1]:
            self.method = ""

    def _build(self, method: str, symmetric: bool) -> None:
        self._add_extra()
        super()._build(method, symmetric)
        assert self._ksp is not None
        self._detach()
        pc, given = self._ksp.getPC(), self._options.given
        own = any(key.endswith(("_fields", "detect_saddle_point")) for key in given)
        if pc.getType() == "fieldsplit" and self._V.ufl_element().is_mixed and not own:
            for i in range(self._V.num_sub_spaces):
                pc.setFieldSplitIS((str(i), self._split(self._V.sub(i))))
        self._whole = self._near_null(np.arange(len(self._near)))

    def _split(self, V: fem.FunctionSpace) -> PETSc.IS:
        """Its owned unknowns, node by node, so that multigrid keeps a node's together."""
        block = V.ufl_element().block_size
        nodes = V.dofmap.list.reshape(-1, block)
        nodes = nodes[np.unique(nodes[:, 0], return_index=True)[1]]
        owned = nodes[nodes[:, 0] < len(self._near)].ravel()
        indices = (self._matrix.getOwnershipRange()[0] + owned).astype(PETSc.IntType)
        split = PETSc.IS().createGeneral(indices, comm=self._matrix.getComm())
        split.setBlockSize(block)
        if (near := self._near_null(owned)) is not None:
            split.compose("nearnullspace", near)
        self._attached.append(split)
        return split

    def _near_null(self, owned: np.ndarray) -> PETSc.NullSpace | None:
        """That of the scaled matrix, at these unknowns."""
        if not self._near.shape[1]:
            return None
        comm = self._V.mesh.comm
        basis = independent(comm, (self._near / self._columns[:, None])[owned])
        # They own their values, since a matrix may outlive this list.
        vectors = [PETSc.Vec().createMPI((len(owned), None), comm=comm) for _ in basis.T]
        for vector, values in zip(vectors, basis.T, strict=True):
            vector.array[:] = values
        if not vectors:
            return None
        near = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        self._attached += [near, *vectors]
        return near

    def _add_extra(self) -> None:
        """Precondition with R (J + the user's form) C."""
        if self._extra is None:
            return
        self._extra.zeroEntries()
        petsc.assemble_matrix(self._extra, self._form)
        self._extra.assemble()
        columns, rows = self._extra.createVecs()
        rows.array[:], columns.array[:] = self._rows, self._columns * (self._rows != 0)
        self._extra.diagonalScale(rows, columns)
        rows.destroy()
        columns.destroy()
        kinds = PETSc.Mat.Structure
        if self._preconditioning is None:
            self._preconditioning = self._matrix.duplicate()
            self._preconditioning.axpy(1.0, self._extra, kinds.DIFFERENT)
        self._preconditioning.zeroEntries()
        for matrix in (self._matrix, self._extra):
            self._preconditioning.axpy(1.0, matrix, kinds.SUBSET)

    def _attempt(self, rhs: PETSc.Vec, x: PETSc.Vec, scale: float) -> str:
        assert self._ksp is not None
        if self._outdated or (self._stale and self.is_exact):
            self._add_extra()
        if self._whole is not None:
            self._ksp.getOperators()[1].setNearNullSpace(self._whole)
        return super()._attempt(rhs, x, scale)

    def _detach(self) -> None:
        while self._attached:
            self._attached.pop().destroy()

    def close(self) -> None:
        """See `LinearSolver.close`."""
        super().close()
        self._detach()
        for matrix in (self._extra, self._preconditioning):
            if matrix is not None:
                matrix.destroy()
