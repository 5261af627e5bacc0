"""Fractional derivatives in the user's own UFL form."""

from fracdolfinx.solvers.variational.dt import Dt
from fracdolfinx.solvers.variational.problem import VariationalProblem

__all__ = ["Dt", "VariationalProblem"]
