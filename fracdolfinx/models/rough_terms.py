"""Naming the terms that are not smooth in u, where a step may have no solution."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from ufl.algorithms import analysis
from ufl.corealg.traversal import unique_pre_traversal

from fracdolfinx.coefficients.expressions import Expression
from fracdolfinx.coefficients.parser import parse
from fracdolfinx.coefficients.signatures import takes_u
from fracdolfinx.core.errors import brief
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.dt import derivatives_in
from fracdolfinx.models.variational import VariationalProblem

_ADVICE = (
    "Where it jumps or is infinitely steep in u, a step may have no solution; smooth it, as "
    "u/(1e-4 + abs(u)) does for u > 0 or sign(u)"
)


def suspects(model: Diffusion | VariationalProblem) -> str:
    """A sentence on the terms that are not smooth in u, to end a message with; or nothing."""
    names = list(_in_diffusion(model) if isinstance(model, Diffusion) else _in_form(model))
    return f". Look at {' and '.join(dict.fromkeys(names[:3]))}. {_ADVICE}" if names else ""


def is_narrow_in_u(model: Diffusion | VariationalProblem) -> bool:
    """Whether some term may act only within a narrow range of u, as no polynomial does."""
    if isinstance(model, Diffusion):
        formulas = [formula for _, _, formula in _of_u(model)]
        return any(f is None or f.may_be_narrow(False, variables="u") for f in formulas)
    kinds = ufl.classes
    narrowing = (
        kinds.MathFunction,
        kinds.Conditional,
        kinds.MinValue,
        kinds.MaxValue,
        kinds.Division,
    )
    parts = [integral.integrand() for integral in model.F.integrals()]
    parts += [held.operand for held in derivatives_in(model.F)]
    return any(
        model.u in analysis.extract_coefficients(operand)
        for part in parts
        for node in unique_pre_traversal(part)
        if isinstance(node, narrowing)
        # Of a quotient, only the divisor counts.
        for operand in node.ufl_operands[isinstance(node, kinds.Division) :]
    )


def _of_u(model: Diffusion) -> Iterator[tuple[str, Any, Expression | None]]:
    """The role, the value and any formula of each string, and of each function of u."""
    for role in ("source", "reaction"):
        given: Any = getattr(model, role)
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(value, str) and value != "manufactured":
                yield role, value, parse(role, value, model.names, "xyztu")
            elif not isinstance(value, ufl.core.expr.Expr) and callable(value) and takes_u(value):
                yield role, value, None


def _in_diffusion(model: Diffusion) -> Iterator[str]:
    for role, value, formula in _of_u(model):
        if formula is None:
            yield f"the {role}, a function of u"
        elif formula.is_rough_in("u"):
            yield f"the {role} {brief(value)}"


def _in_form(problem: VariationalProblem) -> Iterator[str]:
    for integral in problem.F.integrals():
        for node in unique_pre_traversal(integral.integrand()):
            cause = None
            if isinstance(node, ufl.classes.Conditional | ufl.classes.Sqrt):
                cause = node.ufl_operands[0]
            elif isinstance(node, ufl.classes.Power):
                base, power = node.ufl_operands
                cause = None if isinstance(power, ufl.classes.IntValue) else base
            if cause is not None and problem.u in analysis.extract_coefficients(cause):
                yield f"the term {brief(str(node))} in F"
