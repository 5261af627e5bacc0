"""Linear solves whose method follows the stiffness of the step, and whose success is checked."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.errors import InputError, SolverError, brief, require_number

DEFAULT_RTOL = 1e-8
_LADDER = ("jacobi", "multigrid", "incomplete", "direct", "pivoting")
# Diffusion over inertia, by the diagonal. Beyond it Jacobi needs too many iterations.
STIFF = 50.0
_FACTORISE_UP_TO = {1: math.inf, 2: 300_000, 3: 4_000}
_ITERATIONS = {"jacobi": 300, "multigrid": 100, "incomplete": 1000, "direct": 30, "pivoting": 30}
# Options of a method that the ladder may never reach, so that they may stay unused.
_CONDITIONAL = ("pc_gamg", "pc_mg", "mg_", "mat_", "pc_factor", "ksp_gmres", "snes_")
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_PREFIXES = itertools.count()


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """PETSc options without their leading dash, refusing those that would load code."""
    if not isinstance(options, Mapping):
        raise InputError(f"solver must be a table of PETSc options, not {brief(options)}")
    checked = {str(key).lstrip("-").lower(): value for key, value in options.items()}
    for key, value in checked.items():
        if not re.fullmatch(r"\w+", key) or not isinstance(value, str | int | float | None):
            raise InputError(f"solver option {brief(key)} = {brief(value)} is not a PETSc option")
        if "python" in f"{key} {value}".lower() or re.search(r"\.(so|dylib|dll)\b", str(value)):
            raise InputError(f"solver option '{key}' would load code, which is not allowed")
    if "ksp_rtol" in checked:
        value = checked["ksp_rtol"]
        number = float(value) if re.fullmatch(r"\d*\.?\d+(e-?\d+)?", str(value)) else value
        checked["ksp_rtol"] = require_number("solver.ksp_rtol", number, 0, 0.5)
    return checked


class LinearSolver:
    """Solves with one matrix whose values change from step to step. All methods are collective.

    Mild steps take a Krylov method with Jacobi. Stiff ones take a factorisation, or multigrid on
    large meshes, kept as the preconditioner for as long as it works well. A method that fails
    gives way to a sturdier one, unless the user's options have chosen the method.

    Attributes:
        iterations: The total so far.
        method: The last one used.
        keeps_diagonal: The caller knows that the diagonal has hardly changed, so Jacobi may stay.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, options: Mapping[str, Any]) -> None:
        self._matrix, self._dim, self._options = matrix, dim, check_options(options)
        self._custom = not {"ksp_type", "pc_type"}.isdisjoint(self._options)
        self._fixed = self._custom or "ksp_max_it" in self._options
        self.rtol = self._options.get("ksp_rtol", DEFAULT_RTOL)
        self._prefix = f"fracdolfinx{next(_PREFIXES)}_"
        self._ksp: PETSc.KSP | None = None
        self._residual = matrix.createVecLeft()
        self._floor, self._symmetric, self._renewing, self._atol = 0, False, True, 0.0
        self._stale, self._outdated, self._fresh_iterations = False, True, 0
        self._unchecked = set(self._options)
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
                exact = not ksp.getPC().getFailedReason()
                ksp.getPC().apply(rhs, x) if exact else None
                self.iterations += 1
                return self._verify(rhs, x, 1e-3) if exact else "the matrix is singular"
            ksp.solve(rhs, x)
        except PETSc.Error as error:
            if self._unchecked:
                raise self._bad_options(error) from None
            return f"PETSc error {error.ierr}"
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self.iterations += count
        if renew:
            self._fresh_iterations = 0 if factorised else count
        self._outdated = self._stale and count > 2 * self._fresh_iterations + 5
        if reason <= 0:
            return f"{ksp.getType()}: {_REASONS.get(reason, reason)} after {count} iterations"
        if self._unchecked:
            self._require_options_used()
        if self._custom and ksp.getType() == "preonly":
            return self._verify(rhs, x, 1e-6)
        # A strong preconditioner of a singular matrix makes any residual look small.
        strong = self._custom or self.method != "jacobi"
        if strong and reason == PETSc.KSP.ConvergedReason.CONVERGED_RTOL and self.rtol <= 1e-6:
            return self._verify(rhs, x, 0.1)
        return ""

    def _verify(self, rhs: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> str:
        """The true residual, since a direct solve reports success whatever it returns."""
        self._require_options_used()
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
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setTolerances(rtol=self.rtol, atol=1e-300)
        self._clear_options()
        database = PETSc.Options(self._prefix)
        for key, value in (self._defaults(method, symmetric) | self._options).items():
            database[key] = value
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise self._bad_options(error) from None
        self._atol = self._ksp.getTolerances()[1]

    def _defaults(self, method: str, symmetric: bool) -> dict[str, Any]:
        if "pc_type" in self._options:
            return {"ksp_type": "gmres"}
        krylov = "cg" if symmetric else "gmres"
        options: dict[str, Any] = {"ksp_type": krylov}
        if not self._fixed:
            options["ksp_max_it"] = _ITERATIONS[method]
        if method == "jacobi":
            return options | {"pc_type": "jacobi"}
        if method == "multigrid":
            return options | {"pc_type": "gamg"}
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

    def _require_options_used(self) -> None:
        database, unchecked, self._unchecked = PETSc.Options(), self._unchecked, set()
        for key in sorted(unchecked):
            ignored = not key.startswith(_CONDITIONAL) and not database.used(self._prefix + key)
            if self._matrix.getComm().tompi4py().allreduce(not ignored) == 0:
                raise InputError(f"unknown solver option '{key}': PETSc made no use of it")

    def _bad_options(self, error: PETSc.Error) -> InputError:
        cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        return InputError(f"PETSc refused the solver options {brief(self._options)}: {cause}")

    def _clear_options(self) -> None:
        database = PETSc.Options(self._prefix)
        for key in database.getAll():
            del database[key]

    def close(self) -> None:
        """Free the PETSc objects and options."""
        self._clear_options()
        self._residual.destroy()
        if self._ksp is not None:
            self._ksp.destroy()
