"""Krylov solves with the sum of a sparse step matrix and the fractional Laplacian."""

from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.fem.system import CorrectionSystem
from fracdolfinx.linalg.checked_solve import absolute_row_sums
from fracdolfinx.linalg.linear import LinearSolver
from fracdolfinx.linalg.sparse import SharedMatrix
from fracdolfinx.operators.laplacian.toeplitz import (
    FractionalStiffness,
    SinePreconditioner,
    StepOperator,
)

# By dimension, the iterations after which a sparse factorisation is the cheaper preconditioner.
_SINE_ITERATIONS = {1: 40, 2: 100, 3: 300}
_LAST_ITERATIONS = 2000
_MAX_CONTRAST = 100.0
_FACTORISE_IN_3D_UP_TO = 50_000


class NonlocalSolver(LinearSolver):
    """Solves (S + ν H) e = r without forming H. All methods are collective.

    The method is CG, or GMRES where S is not symmetric, with the sine-transform preconditioner.
    That knows neither advection nor jumps in the coefficients, so where these are strong the
    preconditioner is built from a sparse surrogate, in which a reaction and a Laplacian stand
    for H. A user's `pc_type` acts on the surrogate too.

    Args:
        system: Holds S.
        stiffness: H.
        weight: Gives the operator's present weight, of which ν is the step's share.
        options: PETSc options.
    """

    def __init__(
        self,
        system: CorrectionSystem,
        stiffness: FractionalStiffness,
        weight: Callable[[], float],
        options: Mapping[str, Any],
    ) -> None:
        if str(options.get("ksp_type")).lower() == "preonly":
            raise InputError(
                "solver.ksp_type 'preonly' cannot solve with the fractional Laplacian, whose "
                "matrix is never formed; use 'cg' or 'gmres'"
            )
        self._weight = weight
        self._system, self._stiffness = system, stiffness
        self._operator = StepOperator(system.matrix.petsc, stiffness)
        self._sine = SinePreconditioner(self._operator)
        self._surrogate: SharedMatrix | None = None
        super().__init__(self._operator.as_matrix(), system.space.dim, options)

    @property
    def weight(self) -> float:
        """ν."""
        return self._system.theta * self._weight()

    def choose(self, stiff: bool, symmetric: bool) -> None:
        """See `LinearSolver.choose`."""
        method = self.method or ("sparse" if "pc_type" in self._options.given else "sine")
        if (method, symmetric) != (self.method, self._symmetric):
            self._build(method, symmetric)
        self._outdated = True

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec, changed: bool, scale: float) -> None:
        """See `LinearSolver.solve`."""
        changed |= self.weight != self._operator.weight
        self._operator.weight = self.weight
        self._stale |= changed
        if self.method == "sine" and (changed or self._outdated):
            self._sine.update()
            self._stale = False
            if self._sine.contrast() > _MAX_CONTRAST:
                self._build("sparse", self._symmetric)
                self._outdated = True
        while True:
            if self._surrogate is not None and (self._outdated or self._custom):
                self._write_surrogate(self._surrogate)
            failure = self._attempt(rhs, x, scale)
            if not failure:
                return
            if self.method == "sine" and not self._fixed:
                self._build("sparse", self._symmetric)
            elif not self._stale:
                raise self._error(failure)
            self._outdated = True

    def _defaults(self, method: str, symmetric: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"pc_type": "none"}
        if method == "sparse":
            large = self._dim == 3 and self._matrix.getSize()[0] > _FACTORISE_IN_3D_UP_TO
            options = super()._defaults("multigrid" if large and symmetric else "pivoting", False)
        options["ksp_type"] = "cg" if symmetric and method == "sine" else "gmres"
        first_try = method == "sine" and not self._fixed
        options["ksp_max_it"] = _SINE_ITERATIONS[self._dim] if first_try else _LAST_ITERATIONS
        return options | {"ksp_gmres_restart": 100}

    def _build(self, method: str, symmetric: bool) -> None:
        if method == "sparse" and self._options.given.get("pc_type") != "none":
            self._surrogate = self._surrogate or SharedMatrix(self._system.space.pattern)
            self._preconditioning = self._surrogate.petsc
        super()._build(method, symmetric)
        assert self._ksp is not None
        if method == "sine":
            self._ksp.getPC().setType("python")
            self._ksp.getPC().setPythonContext(self._sine)

    def _row_sizes(self) -> Array:
        """The entries beside H's diagonal add up to about as much as it."""
        sparse = absolute_row_sums(self._system.matrix.petsc)
        return sparse + 2 * self.weight * self._stiffness.diagonal

    def _write_surrogate(self, surrogate: SharedMatrix) -> None:
        space, fixed = self._system.space, self._system.is_fixed
        pattern = space.pattern
        reaction, diffusivity = self._stiffness.local_equivalent()
        values = diffusivity * space.stiffness
        values += reaction * space.mass
        values[fixed[pattern.rows] | fixed[pattern.columns]] = 0.0
        surrogate.values[:] = self.weight * values
        # S is published, so its owned rows are complete.
        owned = slice(pattern.owned_count)
        surrogate.values[owned] += self._system.matrix.values[owned]
        surrogate.publish()

    def close(self) -> None:
        """See `LinearSolver.close`."""
        super().close()
        self._matrix.destroy()
        if self._surrogate is not None:
            self._surrogate.close()
