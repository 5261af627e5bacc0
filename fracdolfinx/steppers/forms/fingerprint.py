"""The fingerprint of a `VariationalProblem`, the same on any number of ranks."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.hashes import Fingerprint, digest, scattered
from fracdolfinx.fem.unknowns import last_appearances
from fracdolfinx.mesh.state import cell_numbers
from fracdolfinx.models.method import Method
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.schemes.plan import MemoryPlan
from fracdolfinx.steppers.fingerprints import FieldSums, mesh_fingerprint, method_fingerprint
from fracdolfinx.steppers.forms.lowering import StepForm
from fracdolfinx.temporal.grid import sample_times

_ORIENTATION = "the mesh's partition (this element resumes only on the same number of ranks)"


def fingerprint_of(
    problem: VariationalProblem,
    form: StepForm,
    method: Method,
    plan: MemoryPlan,
    data: Sequence[Field],
    initial: Array,
) -> Fingerprint:
    """The form with its inputs and conditions, the mesh, and the method. Collective."""
    V = problem.u.function_space
    mesh, (functions, constants) = V.mesh, problem.terminals()
    fingerprint = method_fingerprint(method, plan.engine, plan.terms)
    fingerprint |= {"mesh": mesh_fingerprint(mesh), "the form F": form.residual.signature()[:24]}
    if V.element.needs_dof_transformations:
        # Its unknowns follow the orientation of edges and faces, which the partition decides.
        mesh.topology.create_entity_permutations()
        cells = cell_numbers(mesh).tobytes()
        layout = digest(cells + mesh.topology.get_cell_permutation_info().tobytes())
        fingerprint[_ORIENTATION] = digest("".join(mesh.comm.allgather(layout)).encode())
    fingerprint["the initial u"] = _sums(V, initial)
    fixed, values = np.zeros(len(initial)), np.zeros(len(initial))
    for bc in problem.bcs or ():
        fixed[bc.dof_indices()[0]] = 1.0
        bc.set(values)
    fingerprint["bcs"] = _sums(V, fixed) + _sums(V, values)
    for i, function in enumerate(functions):
        name = f"Function {i + 1} in F ('{function.name}')"
        fingerprint[name] = sums_over_unknowns(function)
    numbers = [c.value.tolist() for c in constants if c is not problem.time]
    fingerprint["the Constants in F"] = digest(repr(numbers).encode())
    for i, integral in enumerate(problem.F.integrals()):
        if (tags := integral.subdomain_data()) is not None and hasattr(tags, "indices"):
            owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
            total = mesh.comm.allreduce(int(tags.values[owned].sum()))
            fingerprint[f"the tags of integral {i + 1} in F"] = str(total)
    times = sample_times(plan.grid)
    field_sums = FieldSums(mesh)
    sums = [number for field in data for number in field_sums(field, times)]
    formulas = digest(repr([field.formula() for field in data]).encode())
    name = "an order, a weight or a prescribed value"
    return fingerprint | {name: sums, f"{name} (formula)": formulas}


def sums_over_unknowns(function: fem.Function) -> list[float]:
    """A Function's part in a fingerprint."""
    return _sums(function.function_space, function.x.array)


def _sums(V: fem.FunctionSpace, values: Array) -> list[float]:
    """A weighted sum over the unknowns with its scale; nothing where they have no fixed names."""
    if V.element.needs_dof_transformations or len(V.component()):
        return []
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    weighted = values[:owned] * (1 + scattered(last_appearances(V)[0][:owned]))
    return V.mesh.comm.allreduce(np.array([weighted.sum(), np.abs(weighted).sum()])).tolist()
