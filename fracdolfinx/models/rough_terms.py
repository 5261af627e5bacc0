"""Naming the terms that are not smooth in u, where a step may have no solution."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from ufl.algorithms import analysis
from ufl.corealg.traversal import unique_pre_traversal

from fracdolfinx.coefficients.expressions import parse
from fracdolfinx.coefficients.signatures import takes_u
from fracdolfinx.core.errors import brief
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.variational import VariationalProblem

_ADVICE = (
    "Where it jumps or is infinitely steep in u, a step may have no solution; smooth it, as "
    "u/(1e-4 + abs(u)) does for u > 0 or sign(u)"
)


def suspects(model: Diffusion | VariationalProblem) -> str:
    """A sentence on the terms that are not smooth in u, to end a message with; or nothing."""
    names = list(_in_diffusion(model) if isinstance(model, Diffusion) else _in_form(model))
    return f". Look at {' and '.join(dict.fromkeys(names[:3]))}. {_ADVICE}" if names else ""


def _in_diffusion(model: Diffusion) -> Iterator[str]:
    for role in ("source", "reaction"):
        given: Any = getattr(model, role)
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(value, str) and value != "manufactured":
                if parse(role, value, model.parameters, "xyztu").is_rough_in("u"):
                    yield f"the {role} {brief(value)}"
            elif not isinstance(value, ufl.core.expr.Expr) and callable(value) and takes_u(value):
                yield f"the {role}, a function of u"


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
