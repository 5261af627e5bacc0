"""What the fractional Laplacian and ELLAM ask of a run: a uniform box, with u = 0 outside it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank, machine_count, together
from fracdolfinx.core.resources import require_memory
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.lattice import Lattice, find_lattice
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.boundaries import Dirichlet, assign_facets
from fracdolfinx.operators.transport import Transport
from fracdolfinx.schemes.registry import require_support
from fracdolfinx.schemes.scheme import Feature

_ZERO_OUTSIDE = "{} needs u = 0 on the whole boundary and outside it, but {}"


class Box(NamedTuple):
    """The mesh as a lattice, and what needs it, for messages. Its checks are collective."""

    space: Space
    lattice: Lattice
    purpose: str

    def require_no_inner_boundary(self, transport: Transport) -> None:
        """Refuse Dirichlet values anywhere but on the sides."""
        fixed = np.sum(transport.fixed < self.space.owned)
        if any_rank(self.space.comm, fixed > len(self.lattice.boundary)):
            raise InputError(
                f"{self.purpose} does not support a boundary that runs inside the mesh"
            )

    def require_zero_boundary(self, transport: Transport, t: float) -> None:
        """Refuse any other value at time t."""
        values = np.zeros(self.space.size)
        with together(self.space.comm):
            transport.set_fixed(t, values)
            if (given := values[transport.fixed]).any():
                cause = f"a boundary value is {given[np.argmax(np.abs(given))]:g} at t = {t:g}"
                raise InputError(_ZERO_OUTSIDE.format(self.purpose, cause))


def fit_to_box(model: Diffusion, method: Method) -> tuple[Diffusion, Method, Box | None]:
    """The box if the run needs one, and the model and method with what that implies. Collective."""
    if model.fractional_laplacian is None and method.advection != "ellam":
        return model, method, None
    purpose = "advection 'ellam'"
    if method.advection == "ellam":
        _require_ellam(model, method)
    if model.fractional_laplacian is not None:
        purpose = "the fractional Laplacian"
        _require_fractional(model, method)
        if method.advection != "ellam":
            method = replace(method, advection="galerkin")
    if model.flow is not None or (model.dispersivity is not None and method.advection == "ellam"):
        raise InputError(f"{purpose} does not support a {'flow' if model.flow else 'dispersivity'}")
    space = Space.of(model.domain, model.degree)
    lattice = find_lattice(model.domain, space.V, purpose)
    _require_memory(lattice, method)
    for label, condition, facets in assign_facets(model.domain, model.boundary):
        if isinstance(condition, Dirichlet) or not any_rank(space.comm, len(facets) > 0):
            continue
        if condition is not None:
            cause = f"{label} is a {type(condition).__name__} condition"
            raise InputError(_ZERO_OUTSIDE.format(purpose, cause))
        if model.fractional_laplacian is None:
            cause = "part of it has no condition; set the value 0 on 'all'"
            raise InputError(_ZERO_OUTSIDE.format(purpose, cause))
        # The operator's definition already says what happens where no condition is given.
        model = replace(model, boundary={**model.boundary, "all": Dirichlet(0.0)})
    return model, method, Box(space, lattice, purpose)


def _require_ellam(model: Diffusion, method: Method) -> None:
    if model.terms:
        raise InputError(
            "advection 'ellam' does not support a memory term, whose history stays in place "
            "while ELLAM moves with the flow; use advection 'galerkin'"
        )
    if model.has_inertia:
        raise InputError("advection 'ellam' does not support inertia; use advection 'galerkin'")
    what = "advection 'ellam', which takes backward Euler steps"
    require_support(method.formula, Feature.L1_FORMULAS, what, "advection 'galerkin'")


def _require_fractional(model: Diffusion, method: Method) -> None:
    if method.advection in ("supg", "bounded"):
        raise InputError(
            f"advection '{method.advection}' does not support the fractional Laplacian; use "
            "'ellam' or 'galerkin'"
        )
    if model.is_manufactured:
        raise InputError(
            "source 'manufactured' cannot be derived for the fractional Laplacian; give the source"
        )


def _require_memory(lattice: Lattice, method: Method) -> None:
    nodes, dim, comm = math.prod(lattice.shape), len(lattice.cells), lattice.comm
    transforms = comm.size * (100 + 24 * 2**dim)
    traceback = 24 * 4**dim if method.advection == "ellam" else 0
    what = f"a lattice of {nodes:.3g} nodes, held by each of {comm.size} ranks,"
    advice = "lower mesh.cells, or use fewer ranks"
    require_memory(nodes * (transforms + traceback), what, advice, machine_count(comm))
