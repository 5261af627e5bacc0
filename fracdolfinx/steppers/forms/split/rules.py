"""The quadrature rule of a part of an integral, which must give what the whole's rule gives."""

from typing import Any

import basix
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

_POLYNOMIAL = (
    *(classes.Sum, classes.Product, classes.Grad, classes.Restricted, classes.MultiIndex),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.Constant, classes.ConstantValue, classes.SpatialCoordinate, classes.FacetNormal),
)


def with_degrees(form: ufl.Form) -> list[ufl.Integral]:
    """Its integrals with the degrees that FFCx gives them: it estimates one for those it merges."""
    integrals = form.integrals()
    places = [(i.integral_type(), i.subdomain_id(), repr(i.metadata())) for i in integrals]
    degrees: dict[Any, int] = {}
    for place, integral in zip(places, integrals, strict=True):
        degree = integral.metadata().get("quadrature_degree", -1)
        if degree < 0:
            degree = estimate_total_polynomial_degree(integral.integrand())
        degrees[place] = max(degree, degrees.get(place, 0))
    return [
        integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degrees[place]})
        for place, integral in zip(places, integrals, strict=True)
    ]


def part_of(integral: ufl.Integral, integrand: Expr) -> ufl.Integral:
    """The integral of a part. A polynomial takes the least degree that is exact for it."""
    metadata = dict(integral.metadata())
    affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    usual = metadata.get("quadrature_rule", "default") == "default"
    if affine and usual and all(map(_keeps_polynomials, unique_pre_traversal(integrand))):
        exact = estimate_total_polynomial_degree(integrand)
        metadata["quadrature_degree"] = min(exact, metadata["quadrature_degree"])
    return integral.reconstruct(integrand, metadata=metadata)


def _keeps_polynomials(node: Expr) -> bool:
    if isinstance(node, classes.FormArgument):
        element = node.ufl_element()
        return not element.is_quadrature and element.polyset_type == basix.PolysetType.standard
    if isinstance(node, classes.Power):
        return isinstance(power := node.ufl_operands[1], classes.IntValue) and int(power) >= 0
    if isinstance(node, classes.Division):
        return isinstance(node.ufl_operands[1], classes.Constant | classes.ConstantValue)
    return isinstance(node, _POLYNOMIAL)
