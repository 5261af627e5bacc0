"""Where the fitted values enter a discretisation, and what the adjoint refuses to differentiate."""

from collections.abc import Collection

import numpy as np

from fracdolfinx.coefficients.parser import parse
from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import PerCell
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.inverse.adjoint.tapes import dependence, fitted_in
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.schemes.l1 import L1
from fracdolfinx.schemes.l2 import L2
from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.temporal.exchange import Exchange

_SCHEMES = (L1, L2)
_GALERKIN = "set method.advection to 'galerkin', on a mesh that is fine enough for it"


def refusal(what: str, advice: str) -> InputError:
    """The error for something that has no gradient."""
    return InputError(f"the adjoint does not support {what}; {advice}")


def require_scheme(scheme: Scheme) -> None:
    """Refuse a scheme whose steps have not been transposed."""
    if type(scheme) not in _SCHEMES:
        names = " or ".join(repr(kind.name) for kind in _SCHEMES)
        raise refusal(f"scheme '{scheme.name}'", f"set method.scheme to {names}")


def require_model(model: Diffusion, advection: str, names: Collection[str]) -> None:
    """Refuse what a model shows before it is discretised."""
    if model.fractional_laplacian is not None:
        raise refusal("the fractional Laplacian", "remove equation.fractional_laplacian")
    if model.is_manufactured:
        raise refusal("a manufactured source", "write equation.source out")
    if advection in ("ellam", "bounded") or (advection == "auto" and model.flow is not None):
        what = "advection 'ellam'" if advection == "ellam" else "the limiter of bounded advection"
        raise refusal(what, "set method.advection to 'supg' or 'galerkin'")
    for given in model.memory:  # type: ignore[union-attr]
        for term in given.zones() if isinstance(given, Exchange) else [given]:
            if isinstance(term.tempering, str):
                tape = parse("a tempering or a rate", term.tempering, model.names)
                if used := set().union(*dependence(tape, names).values()):
                    raise _unfit(used, "a tempering or the rate of an exchange")


def _unfit(names: set[str], where: str) -> InputError:
    return refusal(f"{min(names)!r} in {where}", "take it out of fit.parameters or fit.fields")


class Uses:
    """The quantities of a run that hold fitted values. Building it is collective.

    Attributes:
        roles: Those of `Discretisation.quantities`.
        edges: The sides and wells with such data, each with the roles of those.
        values: The Dirichlet conditions, as their samples and their unknowns.
    """

    def __init__(self, problem: Discretisation, names: Collection[str]) -> None:
        self._problem, transport, edges = problem, problem.transport, problem.transport.edges
        require_scheme(problem.scheme)
        known = {role: q for role, q in problem.quantities.items() if role != "exact"}
        found = {q: fitted_in(q, names) for q in (*known.values(), *transport.quantities)}
        self.roles = {role for role, q in known.items() if found[q]}
        self.edges = [
            (edge, roles)
            for edge in (*edges.sides, *edges.wells)
            if (roles := [role for role, s in edge.samples.items() if found[s.quantity]])
        ]
        conditions = zip(edges.values.samples, edges.values.unknowns, strict=True)
        self.values = [(samples, at) for samples, at in conditions if found[samples.quantity]]
        covered: set[Quantity] = {q for r, q in known.items() if not r.startswith("dispersivity")}
        covered |= {edge.samples[role].quantity for edge, roles in self.edges for role in roles}
        covered |= {samples.quantity for samples, _ in self.values}
        for quantity, used in found.items():
            if used and quantity not in covered:
                raise _unfit(used, quantity.name)
        if unused := set(names).difference(*found.values()):
            raise InputError(
                f"{min(unused)!r} cannot be fitted: no coefficient uses it. Use it in an "
                "expression, or take it out of fit.parameters or fit.fields"
            )
        if "velocity" in self.roles and problem.model.dispersivity is not None:
            raise _unfit(found[known["velocity"]], "a velocity with equation.dispersivity")
        projected = {"l2": {"initial"}, "ritz": {"initial", "diffusivity"}}
        if self.roles & projected.get(problem.method.projection, set()):
            raise refusal("a projected initial value", "set method.projection to 'interpolate'")
        if "source" in self.roles and problem.steady_source is not None:
            space = problem.space
            plain = Samples(known["source"], space.points(space.rule[0]))
            with together(space.comm):
                plain.at(problem.grid.start)
            if any_rank(space.comm, not np.array_equal(plain.full(), problem.steady_source)):
                raise self.refined_source()

    @staticmethod
    def refined_source() -> InputError:
        """The error for a fitted source that is integrated by a finer rule."""
        advice = "set method.coefficients to 'nodal' or 'quadrature', on a mesh that resolves it"
        return refusal("a fitted source that is rough within a cell", advice)

    def require_smooth_operator(self) -> None:
        """Refuse the present step if the fitted values decide how it is discretised."""
        transport = self._problem.transport
        if transport.test_inputs and self.roles & {"diffusivity", "velocity"}:
            raise refusal("a fitted diffusivity or velocity where SUPG acts", _GALERKIN)
        if "diffusivity" in self.roles and isinstance(transport.inputs["diffusivity"], PerCell):
            what = "cell means of a fitted diffusivity"
            raise refusal(what, "set method.coefficients to 'quadrature'")
        if transport.water is not None and transport.water.supply is not None:
            roles = self.roles.union(*(roles for _, roles in self.edges))
            if roles & {"velocity", "inflow", "loss"}:
                what = "a fitted velocity, inflow or withdrawal with a flow or a repaired velocity"
                raise refusal(what, "take it out of fit.parameters or fit.fields")
