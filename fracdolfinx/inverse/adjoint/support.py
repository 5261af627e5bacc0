"""Where the fitted values enter a discretisation, and what the adjoint refuses to differentiate."""

from collections.abc import Collection, Iterable

import numpy as np

from fracdolfinx.coefficients.parser import parse
from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import PerCell
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.inverse.adjoint.tapes import dependence, fitted_in
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.schemes.l1 import L1
from fracdolfinx.schemes.l2 import L2
from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.temporal.exchange import Exchange

_SCHEMES = (L1, L2)
_GALERKIN = "set method.advection to 'galerkin', on a mesh that is fine enough for it"
_AS_NUMBER = "fit it as one number, in fit.parameters"
_RESOLVE = "set method.coefficients to 'nodal' or 'quadrature', on a mesh that resolves it"


class NoAdjoint(InputError):
    """The misfit is smooth in these `names`, but only differences can give its derivative."""

    def __init__(self, names: Collection[str], where: str, advice: str) -> None:
        super().__init__(names, where, advice)
        self.names, self.where, self.advice = names, where, advice


def refusal(what: str, advice: str) -> InputError:
    """The error for something that has no gradient."""
    return InputError(f"the adjoint does not support {what}; {advice}")


def require_scheme(scheme: Scheme) -> None:
    """Refuse a scheme whose steps have not been transposed."""
    if type(scheme) not in _SCHEMES:
        names = " or ".join(repr(kind.name) for kind in _SCHEMES)
        raise refusal(f"scheme '{scheme.name}'", f"set method.scheme to {names}")


def require_model(model: Diffusion, advection: str) -> None:
    """Refuse what a model shows before it is discretised."""
    if model.fractional_laplacian is not None:
        raise refusal("the fractional Laplacian", "remove equation.fractional_laplacian")
    if model.is_manufactured:
        raise refusal("a manufactured source", "write equation.source out")
    if advection in ("ellam", "bounded") or (advection == "auto" and model.flow is not None):
        what = "advection 'ellam'" if advection == "ellam" else "the limiter of bounded advection"
        raise refusal(what, "set method.advection to 'supg' or 'galerkin'")


def in_kernels(model: Diffusion, names: Collection[str]) -> set[str]:
    """Those of the names that a tempering or the rate of an exchange uses."""
    used: set[str] = set()
    for given in model.memory:  # type: ignore[union-attr]
        for term in given.zones() if isinstance(given, Exchange) else [given]:
            if isinstance(term.tempering, str):
                tape = parse("a tempering or a rate", term.tempering, model.names)
                used.update(*dependence(tape, names).values())
    return used


class Uses:
    """The quantities of a run that hold fitted values. Building it is collective.

    Args:
        problem: The run.
        names: All that are fitted.
        differenced: Those among them that the adjoint leaves alone.

    Attributes:
        names: The others.
        roles: Those of `Discretisation.quantities` that use them.
        edges: The sides and wells with such data, each with the roles of those.
        values: The Dirichlet conditions, as their samples and their unknowns.
    """

    def __init__(
        self, problem: Discretisation, names: Collection[str], differenced: set[str]
    ) -> None:
        self._problem, transport, edges = problem, problem.transport, problem.transport.edges
        require_scheme(problem.scheme)
        self.names = set(names) - differenced
        known = {role: q for role, q in problem.quantities.items() if role != "exact"}
        quantities = (*known.values(), *transport.quantities)
        found = {q: fitted_in(q, names) - differenced for q in quantities}
        if unused := self.names.difference(*found.values()):
            raise InputError(
                f"{min(unused)!r} cannot be fitted: no coefficient uses it. Use it in an "
                "expression, or take it out of fit.parameters or fit.fields"
            )
        self._by_role = {role: found[q] for role, q in known.items() if found[q]}
        self.roles = set(self._by_role)
        self.edges = [
            (edge, roles)
            for edge in (*edges.sides, *edges.wells)
            if (roles := [role for role, s in edge.samples.items() if found[s.quantity]])
        ]
        conditions = zip(edges.values.samples, edges.values.unknowns, strict=True)
        self.values = [(samples, at) for samples, at in conditions if found[samples.quantity]]
        covered: set[Quantity] = {q for r, q in known.items() if not r.startswith("dispersivity")}
        covered |= {samples.quantity for samples, _ in self.values}
        for edge, roles in self.edges:
            for role in roles:
                covered.add(quantity := edge.samples[role].quantity)
                self._by_role[role] = self._by_role.get(role, set()) | found[quantity]
        for quantity, used in found.items():
            if used and quantity not in covered:
                raise NoAdjoint(used, quantity.name, _AS_NUMBER)
        if problem.model.dispersivity is not None:
            self._forbid(["velocity"], "a velocity with equation.dispersivity", _AS_NUMBER)
        projected = {"l2": ["initial"], "ritz": ["initial", "diffusivity"]}
        advice = "set method.projection to 'interpolate'"
        self._forbid(projected.get(problem.method.projection, []), "a projection", advice)
        if "source" in self.roles and problem.steady_source is not None:
            space = problem.space
            plain = Samples(known["source"], space.points(space.rule[0]))
            with together(space.comm):
                plain.at(problem.grid.start)
            if any_rank(space.comm, not np.array_equal(plain.full(), problem.steady_source)):
                self._forbid(["source"], "a source that is rough within a cell", _RESOLVE)

    def _forbid(self, roles: Iterable[str], where: str, advice: str) -> None:
        if names := set().union(*(self._by_role.get(role, ()) for role in roles)):
            raise NoAdjoint(names, where, advice)

    def require_plain_step(self, layout: Iterable[EvaluationPoints]) -> None:
        """Refuse the present step if the fitted values enter it in a way that is not transposed."""
        transport = self._problem.transport
        if transport.test_inputs:
            where = "a diffusivity or a velocity where SUPG acts"
            self._forbid(["diffusivity", "velocity"], where, _GALERKIN)
        if isinstance(transport.inputs["diffusivity"], PerCell):
            advice = "set method.coefficients to 'quadrature'"
            self._forbid(["diffusivity"], "the cell means of a diffusivity", advice)
        if transport.water is not None and transport.water.supply is not None:
            where = "a velocity, an inflow or a withdrawal with a flow or a repaired velocity"
            self._forbid(["velocity", "inflow", "loss"], where, _AS_NUMBER)
        if any(type(e.samples["source"]) is not Samples for e in layout if "source" in e.samples):
            self._forbid(["source"], "a source that is rough within a cell", _RESOLVE)
