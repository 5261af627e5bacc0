"""What is settled before a form's first step: its method, its grading and its initial rate."""

from dataclasses import replace
from numbers import Real

import numpy as np
from dolfinx import fem

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.models.method import Method
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.schemes.grading import auto_grading
from fracdolfinx.schemes.registry import require_support
from fracdolfinx.schemes.scheme import Feature, Scheme
from fracdolfinx.steppers.forms.lowering import StepForm
from fracdolfinx.steppers.forms.prescribed import Prescribed
from fracdolfinx.steppers.forms.terms import Term
from fracdolfinx.temporal.grid import AutoGradedGrid, TimeGrid


def initial_rate(problem: VariationalProblem, start: float) -> fem.Function:
    """u_t at the start. Collective."""
    V = problem.u.function_space
    rate, given = fem.Function(V), problem.initial_rate
    if isinstance(given, fem.Function) and given.function_space == V:
        rate.x.array[:] = given.x.array
        rate.x.scatter_forward()
    elif not (given is None or (isinstance(given, Real) and given == 0)):
        if V.ufl_element().is_mixed:
            raise InputError("initial_rate must be a Function in the mixed space of u")
        scope = replace(problem.scope(start), timeless=True)
        Prescribed(rate, given, scope, "initial_rate").update(start)
    if any_rank(V.mesh.comm, not np.isfinite(rate.x.array).all()):
        raise InputError("initial_rate is not finite")
    return rate


def graded(form: StepForm, grid: AutoGradedGrid, scheme: Scheme) -> TimeGrid:
    """The strongest grading that a component of u needs."""
    components = form.components
    ranges = {term: term.orders(grid.start) for term in form.terms}
    gradings = [
        _grading({t: r for t, r in ranges.items() if i in components[t]}, scheme)
        for i in sorted(set().union(*components.values()))
    ]
    return grid.with_grading(max(gradings))


def require_supported(method: Method) -> None:
    """Refuse the choices that mean nothing for a form."""
    require_support(method.formula, Feature.FORMS, "a VariationalProblem")
    allowed = {
        "coefficients": ("auto", "quadrature"),
        "advection": ("auto", "galerkin"),
        "projection": ("interpolate",),
    }
    for name, choices in allowed.items():
        if (value := getattr(method, name)) not in choices:
            raise InputError(
                f"{name} '{value}' is for Diffusion; a VariationalProblem is solved as its form "
                "and its initial u are written"
            )


def _grading(ranges: dict[Term, tuple[float, float]], scheme: Scheme) -> float:
    """For a component with these initial orders; a term without a derivative is its u_t."""
    orders = [(term.derivative, ends) for term, ends in ranges.items() if term.derivative]
    return auto_grading(scheme, orders, has_storage=len(orders) < len(ranges))
