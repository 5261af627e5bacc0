"""Fingerprints of a problem that do not depend on the number of ranks."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints

from fracdolfinx.parallel import together
from fracdolfinx.solvers.discretisation import Discretisation, sample_times
from fracdolfinx.solvers.method import Method
from fracdolfinx.solvers.stepper import Identity
from fracdolfinx.spatial.boundaries import assign_facets
from fracdolfinx.spatial.fields import Field
from fracdolfinx.spatial.mesh_state import cell_numbers
from fracdolfinx.spatial.points import Points
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder
from fracdolfinx.temporal.grid import Array

# The fields of `Method` in release 0.1.0. A later one is recorded only when it is not at its
# default, or every stored checkpoint would belong to another problem.
_ALWAYS_RECORDED = (
    *("scheme", "history", "tolerance", "coefficients"),
    *("advection", "tracking", "projection", "superconvergence"),
)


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


def identify_method(method: Method, engine: str, terms: Sequence[Derivative]) -> Identity:
    """The choices that shape the state. The linear solver may change between runs."""
    chosen = replace(method, history=engine)
    identity: Identity = {
        f"method.{key.name}": str(value)
        for key in fields(chosen)
        if key.name != "solver"
        for value in [getattr(chosen, key.name)]
        if key.name in _ALWAYS_RECORDED or value != key.default
    }
    for i, term in enumerate(terms):
        kind = (type(term).__name__, float(term.tempering), getattr(term, "l1_weights", ""))
        identity[f"memory term {i + 1}"] = repr(kind)
        if isinstance(term.order, DistributedOrder):
            orders, shares = term.order.sampled
            identity[f"density of memory term {i + 1}"] = [
                float(shares @ np.exp(3 * orders)),
                shares.sum(),
            ]
    return identity


def identify_mesh(mesh: Mesh) -> list[float]:
    """Sums that tell whether the cells are the same, in the same order, vertex by vertex."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: cells.size_local]]
    edges = (nodes - nodes[:, :1]).reshape(len(nodes), 3 * nodes.shape[1]).T
    return [cells.size_global, 0.0, *_cell_sums(mesh, nodes[:, 0].T), *_cell_sums(mesh, edges)]


class FieldSums:
    """Sums of a field's values at one point in each cell. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        dim = mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self._mesh, self._points = mesh, Points(mesh, cells, np.array([[0.31, 0.23, 0.17][:dim]]))
        self._of_one = _cell_sums(mesh, np.ones((1, len(cells))))[0]

    def __call__(self, field: Field, times: Sequence[float]) -> list[float]:
        """At these times, each sum and then its scale."""
        evaluate, count, sums = field.bind(self._points), len(self._points), []
        for t in times[:1] if field.steady else times:
            with together(self._mesh.comm):
                values = np.nan_to_num(evaluate(t), posinf=0, neginf=0)
            if field.uniform and not field.shape:
                # Thousands of wells must not each cost a pass over the cells.
                sums += [self._of_one * float(values), self._of_one * abs(float(values))]
            else:
                values = np.broadcast_to(values, (*field.shape, count))
                sums += _cell_sums(self._mesh, values.reshape(math.prod(field.shape), count))
        return sums


def scattered(numbers: np.ndarray) -> Array:
    """Values in [0, 1) without a pattern, for whole numbers: their multiples of the golden mean."""
    return numbers * 0.6180339887498949 % 1


def digest(data: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(data).hexdigest()[:24]


def differences(stored: Identity, present: Identity) -> list[str]:
    """The names of the parts in which two problems differ."""
    names = [name for name in stored | present if not _agree(stored.get(name), present.get(name))]
    # Coefficients are sampled on the mesh and the grid, so they differ whenever those do.
    names = [name for name in names if name in ("mesh", "time", "time grid")] or names
    return list(dict.fromkeys(name.removesuffix(" (formula)") for name in names))


def _agree(a: str | list[float] | None, b: str | list[float] | None) -> bool:
    if not (isinstance(a, list) and isinstance(b, list) and len(a) == len(b)):
        return a == b
    return bool(np.all(np.abs(np.subtract(a, b)) <= 1e-12 * np.repeat(a[1::2], 2)))


def _cell_sums(mesh: Mesh, rows: Array) -> list[float]:
    weights = np.outer(
        np.sqrt(2.0 + np.arange(len(rows))), 1 + scattered(cell_numbers(mesh)[: rows.shape[1]])
    )
    return _sums(mesh, rows, weights)


def _sums(mesh: Mesh, values: Array, weights: Array | float) -> list[float]:
    weighted = values * weights
    return mesh.comm.allreduce(np.array([weighted.sum(), np.abs(weighted).sum()])).tolist()
