"""The user's PETSc options: checked, kept apart from other solvers', and never ignored."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fracdolfinx.core.errors import InputError, brief, require_number
from fracdolfinx.core.parallel import any_rank

# Options of a method that a run may never come to, so that they may stay unused.
_CONDITIONAL = ("pc_gamg", "pc_mg", "mg_", "mat_", "pc_factor", "ksp_gmres")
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
    method = tuple(str(checked.get(key)).lower() for key in ("ksp_type", "pc_type"))
    if method[0] == "pipelcg" or method == ("chebyshev", "none"):
        raise InputError(
            "ksp_type 'pipelcg', and 'chebyshev' with pc_type 'none', can hang or crash PETSc; "
            "use 'cg' or 'gmres'"
        )
    if "ksp_rtol" in checked:
        value = checked["ksp_rtol"]
        number = float(value) if re.fullmatch(r"\d*\.?\d+(e-?\d+)?", str(value)) else value
        checked["ksp_rtol"] = require_number("solver.ksp_rtol", number, 0, 0.5)
    return checked


class Options:
    """The entries of PETSc's database that belong to one solver. Collective.

    Attributes:
        given: The user's options.
        untried: Whether PETSc may still refuse them, because no solve has got through yet.
    """

    def __init__(self, comm: MPI.Comm, given: Mapping[str, Any]) -> None:
        self.given, self.untried = check_options(given), bool(given)
        if comm.size > 1 and str(self.given.get("pc_type")).lower() == "eisenstat":
            raise InputError("pc_type 'eisenstat' can crash PETSc on several ranks; use 'sor'")
        self._comm, self._prefix = comm, f"fracdolfinx{next(_PREFIXES)}_"

    def configure(self, solver: PETSc.KSP | PETSc.SNES, defaults: Mapping[str, Any]) -> None:
        """Set a solver up from the defaults, with the user's options over them."""
        self.clear()
        database = PETSc.Options(self._prefix)
        for key, value in {**defaults, **self.given}.items():
            database[key] = value
        solver.setOptionsPrefix(self._prefix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise self.refusal(error) from None

    def refusal(self, error: PETSc.Error) -> InputError:
        """PETSc's error as a fault of the options."""
        return InputError(
            f"PETSc refused the solver options {brief(self.given)}: {cause_of(error)}"
        )

    def require_used(self) -> None:
        """After the first solve, refuse an option that nothing has read."""
        if not self.untried:
            return
        self.untried = False
        for key in sorted(self.given):
            used = key.startswith(_CONDITIONAL) or PETSc.Options().used(self._prefix + key)
            if not any_rank(self._comm, used or key == "ksp_rtol"):
                raise InputError(f"unknown solver option '{key}': PETSc made no use of it")

    def clear(self) -> None:
        """Remove the entries."""
        database = PETSc.Options(self._prefix)
        for key in database.getAll():
            del database[key]


def cause_of(error: PETSc.Error) -> str:
    """PETSc's message without its traceback."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]


def divergence(solver: PETSc.KSP | PETSc.SNES, count: int) -> str:
    """PETSc's name for the way in which the last solve failed, and when it did."""
    reason = solver.getConvergedReason()
    names = {v: k for k, v in vars(solver.ConvergedReason).items() if k.startswith("DIVERGED")}
    return f"{names.get(reason, reason)} after {count} iterations"
