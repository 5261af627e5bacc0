"""Newton's method by PETSc's SNES, judged field by field on the size of its corrections."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracdolfinx.errors import InputError, SolverError, brief
from fracdolfinx.parallel import any_rank
from fracdolfinx.solvers.variational.lowering import StepForm, fields_of
from fracdolfinx.spatial.jit import compile_form
from fracdolfinx.spatial.linear import DEFAULT_RTOL, STIFF, LinearSolver
from fracdolfinx.spatial.petsc_options import Options, divergence
from fracdolfinx.spatial.unknowns import Exchange
from fracdolfinx.temporal.grid import Array

_Reason = PETSc.SNES.ConvergedReason
_DEFAULTS = {"snes_max_it": 30, "snes_rtol": 0, "snes_atol": 0, "snes_stol": 0}


class Newton:
    """Finds the increment at which a step's residual vanishes. Every method is collective.

    A residual's norm would hide a small field behind a large one, so the test is on the error
    left in each field: 1e-8 of its increment, or its rounding.

    Attributes:
        linear_solver: Solves with the Jacobian, which is assembled only when it has changed.
    """

    def __init__(
        self,
        form: StepForm,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        options: Mapping[str, Any],
    ) -> None:
        V = u.function_space
        self._comm, self._exchange, self._bcs = V.mesh.comm, Exchange(V), list(bcs)
        self._u, self._increment = u.x.array, form.increment.x.array
        self._fields = [unknowns for _, unknowns in fields_of(V)]
        self._scalar = not V.value_shape
        self._fixed = np.concatenate([np.empty(0, int), *(bc.dof_indices()[0] for bc in bcs)])
        jacobian = form.jacobian()
        self._residual, self._jacobian = compile_form(form.residual), compile_form(jacobian)
        self._linear = {u, form.increment}.isdisjoint(jacobian.coefficients())
        self._inputs = [f.x.array for f in jacobian.coefficients()]
        self._inputs += [c.value for c in jacobian.constants()]
        self._seen: list[Array] | None = None
        self._changed, self._trace = True, np.nan
        own = {k: v for k, v in options.items() if k.startswith("snes_")}
        kind = own.pop("snes_type", "newtonls")
        self._options = Options(self._comm, own)
        if kind != "newtonls" and not (kind == "ksponly" and self._linear):
            raise InputError(
                f"snes_type {brief(kind)} is not supported: use 'newtonls', whose convergence is "
                "checked, and choose its snes_linesearch_type"
            )

        self._matrix = petsc.create_matrix(self._jacobian)
        self._x, self._b = self._matrix.createVecs()
        others = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self.linear_solver = LinearSolver(self._matrix, V.mesh.topology.dim, others)
        self._snes = PETSc.SNES().create(self._comm)
        try:
            self._configure()
        except BaseException:
            self.close()
            raise

    def _configure(self) -> None:
        snes = self._snes
        snes.setFunction(self._assemble_residual, self._b)
        snes.setJacobian(self._assemble_jacobian, self._matrix)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self)
        chosen = "snes_linesearch_type" in self._options.given
        self._searches = [] if self._linear or chosen else ["bt"]
        self._options.configure(snes, _DEFAULTS | {"snes_linesearch_type": "basic"})
        snes.setConvergenceTest(self._test)
        self._searches.insert(0, snes.getLineSearch().getType())

    def solve(self, previous: Array) -> None:
        """Leave the increment in the form's, and `previous` plus it in u.

        Full steps are tried first, and then a line search.

        Raises:
            SolverError: Neither converged.
        """
        self._previous, first = previous, np.zeros(len(previous))
        for bc in self._bcs:
            bc.set(first, previous)
        self._prescribed = self._exchange.to_ghosts(first)[self._fixed]
        for search in self._searches:
            if self._snes.getLineSearch().getType() != search:
                self._snes.getLineSearch().setType(search)
            self._x.array[:] = first[: self._exchange.owned]
            self._error: Exception | None = None
            self._correction: Array | None = None
            self._excess = np.inf
            self._snes.solve(None, self._x)
            if isinstance(self._error, InputError):
                raise self._error
            self._options.require_used()
            self._load(self._x)
            reason = self._snes.getConvergedReason()
            # A line search also fails when only rounding is left to remove.
            if reason > 0 or (reason == _Reason.DIVERGED_LINE_SEARCH and self._settled(True)):
                return
        if self._error is not None:
            raise self._error
        if "NAN" in (cause := divergence(self._snes)):
            cause = "F is not finite"
        raise SolverError(f"Newton's method did not converge ({cause})")

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, correction: PETSc.Vec) -> None:
        """The linear solve, which SNES calls as its preconditioner."""
        try:
            self.linear_solver.solve(rhs, correction, self._changed, 0.0)
            self._changed, self._correction = False, np.abs(correction.array_r)
        except (InputError, SolverError) as error:
            self._error, self._correction = error, None
            correction.set(0.0)

    def _load(self, x: PETSc.Vec) -> None:
        self._increment[: self._exchange.owned] = x.array_r
        self._exchange.to_ghosts(self._increment)[self._fixed] = self._prescribed
        np.add(self._previous, self._increment, out=self._u)

    def _assemble_residual(self, snes: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        self._load(x)
        residual = np.zeros(len(self._u))
        fem.assemble_vector(residual, self._residual)
        self._exchange.to_owners(residual)[self._fixed] = 0.0
        b.array[:] = residual[: self._exchange.owned]

    def _assemble_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: Any) -> None:
        self._load(x)
        if self._linear:
            same = self._seen is not None and all(map(np.array_equal, self._inputs, self._seen))
            if not any_rank(self._comm, not same):
                return
            self._seen = [np.array(values) for values in self._inputs]
        A.zeroEntries()
        petsc.assemble_matrix(A, self._jacobian, self._bcs)
        A.assemble()
        self._changed = True
        trace = self._free_sum(A.getDiagonal())
        if not abs(trace - self._trace) <= 0.4 * abs(trace):
            # Diffusion adds to the diagonal but not to the rows' sums.
            mild = self._scalar and 0 < trace < STIFF * self._free_sum(A.getRowSum())
            self._trace = trace
            self.linear_solver.choose(stiff=not mild, symmetric=False)

    def _free_sum(self, vector: PETSc.Vec) -> float:
        vector.array[self._fixed[self._fixed < self._exchange.owned]] = 0.0
        total = vector.sum()
        vector.destroy()
        return total

    def _test(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        size, change, residual = norms
        rtol, atol, stol, limit = snes.getTolerances()
        if count == 0:
            self._first_residual = residual
        if self._error is not None:
            return _Reason.DIVERGED_LINEAR_SOLVE
        if self._linear and len(self._fields) == 1:
            rtol = max(rtol, DEFAULT_RTOL)
        if residual <= max(atol, rtol * self._first_residual):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if count and (change < stol * size or self._settled(False)):
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if count >= limit else _Reason.CONVERGED_ITERATING

    def _settled(self, stalled: bool) -> bool:
        """Whether the last correction, and how fast they shrink, show that the error is gone."""
        if self._correction is None:
            return False
        self._load(self._x)
        arrays = (self._correction, self._increment, self._u, self._previous)
        sizes = np.array([[np.abs(a[f]).max(initial=0) for f in self._fields] for a in arrays])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        change, increment, solution = sizes[0], sizes[1], sizes[2:].max(axis=0)
        excess = np.max(change / (DEFAULT_RTOL * increment + 1e-14 * solution + 1e-300))
        rate, self._excess = excess / self._excess, excess
        if excess <= 1 or (0 < rate < 0.01 and rate * excess <= 0.1):
            return True
        # A field that should vanish holds only the rounding of the others, and never settles.
        foreign = 1e-11 if self._snes.getIterationNumber() > 15 else 1e-15
        rounding = np.maximum(1e-9 * solution, foreign * solution.max())
        return (stalled or rate > 0.5) and bool(np.all(change <= rounding))

    def close(self) -> None:
        """Free the PETSc objects and options."""
        self._options.clear()
        self.linear_solver.close()
        for item in (self._snes, self._x, self._b, self._matrix):
            item.destroy()
