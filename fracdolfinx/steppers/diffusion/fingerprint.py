"""The fingerprint of a `Diffusion`, the same on any number of ranks."""

import numpy as np
from dolfinx.mesh import compute_midpoints

from fracdolfinx.core.hashes import Fingerprint, digest
from fracdolfinx.operators.boundaries import assign_facets
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.fingerprints import (
    FieldSums,
    mesh_fingerprint,
    method_fingerprint,
    weighted_sums,
)
from fracdolfinx.temporal.grid import sample_times


def fingerprint_of(problem: Discretisation) -> Fingerprint:
    """The mesh, every coefficient and condition, and the method. Collective."""
    model, mesh = problem.model, problem.space.mesh
    times, sums = sample_times(problem.grid), FieldSums(mesh)
    fingerprint = method_fingerprint(problem.method, problem.plan.engine, problem.plan.terms)
    fingerprint |= {"mesh": mesh_fingerprint(mesh), "degree": str(model.degree)}
    fingerprint["wells"] = repr([np.ravel(well.at).astype(float).tolist() for well in model.wells])
    fingerprint["fractional_laplacian"] = repr(model.fractional_laplacian is not None)
    quantities = list(problem.quantities.values())
    for operator in problem.operators:
        fingerprint |= {name: repr(number) for name, number in operator.constants.items()}
        quantities += operator.quantities
    for quantity in quantities:
        at = [problem.grid.start] if quantity.name.startswith("initial") else times
        fingerprint[quantity.name] = sums(quantity.field, at)
        fingerprint[f"{quantity.name} (formula)"] = digest(quantity.field.formula().encode())
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    conditions = assign_facets(model.domain, model.boundary)
    if model.flow is not None:
        conditions += [
            (f"flow {k}", c, f) for k, c, f in assign_facets(model.domain, model.flow.boundary)
        ]
        places = [np.ravel(well.at).astype(float).tolist() for well in model.flow.wells]
        fingerprint["flow.well"] = repr(places)
    for label, condition, facets in conditions:
        midpoints = compute_midpoints(mesh, mesh.topology.dim - 1, facets[facets < owned])
        fingerprint[f"{label} ({type(condition).__name__})"] = weighted_sums(
            mesh, midpoints @ [1, 2**0.5, 3**0.5], 1.0
        )
    return fingerprint
