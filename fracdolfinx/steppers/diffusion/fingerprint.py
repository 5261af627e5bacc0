"""The fingerprint of a `Diffusion`, the same on any number of ranks."""

import numpy as np
from dolfinx.mesh import compute_midpoints

from fracdolfinx.core.hashes import Identity, digest
from fracdolfinx.operators.boundaries import assign_facets
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.fingerprints import FieldSums, _sums, identify_mesh, identify_method
from fracdolfinx.temporal.grid import sample_times


def identify(problem: Discretisation) -> Identity:
    """The mesh, every coefficient and condition, and the method. Collective."""
    model, mesh = problem.model, problem.space.mesh
    times, sums = sample_times(problem.grid), FieldSums(mesh)
    identity = identify_method(problem.method, problem.plan.engine, problem.plan.terms)
    identity |= {"mesh": identify_mesh(mesh), "degree": str(model.degree)}
    identity["wells"] = repr([np.ravel(well.at).astype(float).tolist() for well in model.wells])
    identity["fractional_laplacian"] = repr(model.fractional_laplacian is not None)
    for quantity in [*problem.quantities.values(), *problem.transport.quantities]:
        at = [problem.grid.start] if quantity.name == "initial" else times
        identity[quantity.name] = sums(quantity.field, at)
        identity[f"{quantity.name} (formula)"] = digest(quantity.field.formula().encode())
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    for label, condition, facets in assign_facets(model.domain, model.boundary):
        midpoints = compute_midpoints(mesh, mesh.topology.dim - 1, facets[facets < owned])
        identity[f"{label} ({type(condition).__name__})"] = _sums(
            mesh, midpoints @ [1, 2**0.5, 3**0.5], 1.0
        )
    return identity
