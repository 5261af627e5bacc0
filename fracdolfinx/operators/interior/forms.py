"""The weak forms of ∇·(b u) − ∇·(K∇u) + r u. Each has the terms for which it is given inputs."""

from collections.abc import Mapping
from typing import Any

import ufl

from fracdolfinx.fem.space import stiffness


def transport_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """(K∇u − b u, ∇v) + (r u, v), and under SUPG the strong form tested with δ b·∇v."""
    carried = -ufl.dot(c["velocity"], ufl.grad(v)) * u if "velocity" in c else 0
    return carried + _without_advection(u, v, c)


def skew_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """The same with ((b·∇u, v) − (b·∇v, u))/2 for the advection, which no b can make grow.

    With half of −(b, ∇φ_i) on its diagonal, it conserves mass, and acts on a constant as the
    flow's matrix does on the heads.
    """
    carried = ufl.dot(c["velocity"], ufl.grad(u) * v - u * ufl.grad(v)) / 2
    return carried + _without_advection(u, v, c)


def streamline_form(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    """The strong form, tested with the derivative of v in the direction of the input "along"."""
    strong = (c.get("reaction", 0) + c.get("div_velocity", 0)) * u
    if "velocity" in c:
        strong += ufl.dot(c["velocity"], ufl.grad(u))
    if "diffusivity" in c:
        strong -= ufl.tr(c["diffusivity"] * ufl.grad(ufl.grad(u)))
    if "div_diffusivity" in c:
        strong -= ufl.dot(c["div_diffusivity"], ufl.grad(u))
    return ufl.dot(c["along"], ufl.grad(v)) * strong


def _without_advection(u: Any, v: Any, c: Mapping[str, Any]) -> ufl.core.expr.Expr:
    form = c.get("reaction", 0) * u * v + (stiffness(u, v, c) if "diffusivity" in c else 0)
    if "upwinding" in c:
        form += c["upwinding"] * streamline_form(u, v, {**c, "along": c["velocity"]})
    return form
