"""Linear solves whose method follows the stiffness of the step, and whose success is checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.errors import SolverError
from fracdolfinx.spatial.petsc_options import Options, divergence

DEFAULT_RTOL = 1e-8
_LADDER = ("jacobi", "multigrid", "incomplete", "direct", "pivoting")
# Diffusion over inertia, by the diagonal. Beyond it Jacobi needs too many iterations.
STIFF = 50.0
_FACTORISE_UP_TO = {1: math.inf, 2: 300_000, 3: 4_000}
_ITERATIONS = {"jacobi": 300, "multigrid": 100, "incomplete": 1000, "direct": 30, "pivoting": 30}


class LinearSolver:
    """Solves with one matrix whose values change from step to step. All methods are collective.

    Mild steps take a Krylov method with Jacobi. Stiff ones take a factorisation, or multigrid on
    large meshes, kept as the preconditioner for as long as it works well. A method that fails
    gives way to a sturdier one, unless the user's options have chosen the method.

    A subclass with other methods overrides `choose`, `solve`, `_defaults` and `_build`. It keeps
    `_stale`, which says that the matrix has changed since the preconditioner was built, and sets
    `_outdated` to have the next `_attempt` build it again.

    Attributes:
        iterations: The total so far.
        method: The last one used.
        keeps_diagonal: The caller knows that the diagonal has hardly changed, so Jacobi may stay.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, options: Mapping[str, Any]) -> None:
        self._matrix, self._dim = matrix, dim
        self._options = Options(matrix.getComm().tompi4py(), options)
        given = self._options.given
        self._custom = "ksp_type" in given or "pc_type" in given
        self._fixed = self._custom or "ksp_max_it" in given
        self.rtol = given.get("ksp_rtol", DEFAULT_RTOL)
        self._ksp: PETSc.KSP | None = None
        self._residual = matrix.createVecLeft()
        self._floor, self._symmetric, self._renewing, self._atol = 0, False, True, 0.0
        self._stale, self._outdated, self._fresh_iterations = False, True, 0
        self.method, self.iterations, self.keeps_diagonal = "", 0, False

    @property
    def is_exact(self) -> bool:
        """Whether each new matrix is factorised, or may be, as the user's options have it."""
        return self._custom or (self.method in ("direct", "pivoting") and self._dim == 1)

    def choose(self, stiff: bool, symmetric: bool) -> None:
        """The matrix has changed much: pick the method for it, and rebuild the preconditioner."""
        small = self._matrix.getSize()[0] <= _FACTORISE_UP_TO[self._dim]
        rung = max(self._floor, int(stiff))
        method = "direct" if small and 0 < rung < _LADDER.index("direct") else _LADDER[rung]
        if (method, symmetric) != (self.method, self._symmetric):
            self._build(method, symmetric)
        self._outdated = True

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec, changed: bool, scale: float) -> None:
        """Solve from a zero guess, until the error is rtol times the larger of ‖x‖ and `scale`.

        Raises:
            SolverError: No method converged.
        """
        self._stale |= changed
        while failure := self._attempt(rhs, x, scale):
            self._outdated = True
            if self._stale:
                continue
            if self._fixed or self.method == _LADDER[-1]:
                raise SolverError(f"the linear solver did not converge ({failure})")
            self._floor = _LADDER.index(self.method) + 1
            self.choose(True, False)

    def _attempt(self, rhs: PETSc.Vec, x: PETSc.Vec, scale: float) -> str:
        ksp = self._ksp
        assert ksp is not None
        factorised = self.method in ("direct", "pivoting") and not self._custom
        renew = self._outdated or self.is_exact
        renew |= self.method == "jacobi" and not self.keeps_diagonal
        if renew != self._renewing:
            ksp.getPC().setReusePreconditioner(not renew)
            self._renewing = renew
        self._stale, self._outdated = self._stale and not renew, False
        if not self._custom:
            # These methods test the preconditioned residual, which has the units of x.
            ksp.setTolerances(atol=max(self.rtol * scale, self._atol))
        try:
            if factorised and not self._stale:
                ksp.setUp()
                if ksp.getPC().getFailedReason():
                    return "the matrix is singular"
                ksp.getPC().apply(rhs, x)
                self.iterations += 1
                return self._verify(rhs, x, 1e-3)
            ksp.solve(rhs, x)
        except PETSc.Error as error:
            if self._options.untried:
                raise self._options.refusal(error) from None
            return f"PETSc error {error.ierr}"
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self.iterations += count
        if renew:
            self._fresh_iterations = 0 if factorised else count
        self._outdated = self._stale and count > 2 * self._fresh_iterations + 5
        if reason <= 0:
            return f"{ksp.getType()}: {divergence(ksp, count)}"
        self._options.require_used()
        if self._custom and ksp.getType() == "preonly":
            return self._verify(rhs, x, 1e-6)
        # A strong preconditioner of a singular matrix makes any residual look small.
        strong = self._custom or self.method != "jacobi"
        if strong and reason == PETSc.KSP.ConvergedReason.CONVERGED_RTOL and self.rtol <= 1e-6:
            return self._verify(rhs, x, 0.1)
        return ""

    def _verify(self, rhs: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> str:
        """The true residual, since a direct solve reports success whatever it returns."""
        self._options.require_used()
        self._matrix.mult(x, self._residual)
        self._residual.axpy(-1.0, rhs)
        left, right = self._residual.norm(), rhs.norm()
        if left <= tolerance * right:
            return ""
        return f"relative residual {np.divide(left, right):.1e}: is the problem singular?"

    def _build(self, method: str, symmetric: bool) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self.method, self._symmetric = method, symmetric
        self._renewing = True
        self._ksp = PETSc.KSP().create(self._matrix.getComm())
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=self.rtol, atol=1e-300)
        self._options.configure(self._ksp, self._defaults(method, symmetric))
        self._atol = self._ksp.getTolerances()[1]

    def _defaults(self, method: str, symmetric: bool) -> dict[str, Any]:
        if "pc_type" in self._options.given:
            return {"ksp_type": "gmres"}
        krylov = "cg" if symmetric else "gmres"
        options: dict[str, Any] = {"ksp_type": krylov}
        if not self._fixed:
            options["ksp_max_it"] = _ITERATIONS[method]
        if method == "jacobi":
            return options | {"pc_type": "jacobi"}
        if method == "multigrid":
            # A V-cycle needs more iterations with every level; a W-cycle does not, at no more cost.
            return options | {"pc_type": "gamg", "pc_mg_cycle_type": "w"}
        if method == "incomplete":
            # For strong advection, which defeats multigrid, on meshes too large to factorise.
            return options | {"ksp_type": "bcgs", "pc_type": "asm", "sub_pc_type": "ilu"}
        alone = self._matrix.getComm().getSize() == 1
        packages = [p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p)]
        # The parallel packages cost milliseconds a call, more than a small problem's whole step.
        small = self._matrix.getSize()[0] <= min(
            _FACTORISE_UP_TO[self._dim], math.inf if alone else 20_000
        )
        if packages and (method == "pivoting" or not small):
            return options | {"pc_type": "lu", "pc_factor_mat_solver_type": packages[0]}
        return options | {"pc_type": "lu" if alone else "redundant"}

    def close(self) -> None:
        """Free the PETSc objects and options."""
        self._options.clear()
        self._residual.destroy()
        if self._ksp is not None:
            self._ksp.destroy()
