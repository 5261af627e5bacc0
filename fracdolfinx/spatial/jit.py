"""Compiling UFL. Every form and expression of the package goes through here."""

from mpi4py import MPI

import ufl
from dolfinx import fem

from fracdolfinx.temporal.grid import Array


def compile_form(form: ufl.Form) -> fem.Form:
    """The form, ready to assemble. Collective."""
    return fem.form(form)


def compile_expression(
    expression: ufl.core.expr.Expr, reference: Array, comm: MPI.Comm
) -> fem.Expression:
    """The expression, ready to evaluate at these reference points. Collective."""
    return fem.Expression(expression, reference, comm=comm)
