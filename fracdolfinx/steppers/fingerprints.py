"""Fingerprints of a problem that do not depend on the number of ranks."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.hashes import Fingerprint, scattered
from fracdolfinx.core.parallel import together
from fracdolfinx.mesh.points import Points
from fracdolfinx.mesh.state import cell_nodes, cell_numbers
from fracdolfinx.models.method import Method
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder

# The fields of `Method` in release 0.1.0. A later one is recorded only when it is not at its
# default, or every stored checkpoint would belong to another problem.
_ALWAYS_RECORDED = (
    *("scheme", "history", "tolerance", "coefficients"),
    *("advection", "tracking", "projection", "superconvergence"),
)


def method_fingerprint(method: Method, engine: str, terms: Sequence[Derivative]) -> Fingerprint:
    """The choices that shape the state. The linear solver may change between runs."""
    chosen = replace(
        method, history=engine, stages=stages if (stages := method.formula.stages) > 1 else None
    )
    fingerprint: Fingerprint = {
        f"method.{key.name}": str(value)
        for key in fields(chosen)
        if key.name != "solver"
        for value in [getattr(chosen, key.name)]
        if key.name in _ALWAYS_RECORDED or value != key.default
    }
    for i, term in enumerate(terms):
        kind = (type(term).__name__, float(term.tempering), getattr(term, "l1_weights", ""))
        fingerprint[f"memory term {i + 1}"] = repr(kind)
        if term.start != type(term).start:
            fingerprint[f"start of memory term {i + 1}"] = term.start
        if isinstance(term.order, DistributedOrder):
            orders, shares = term.order.sampled
            fingerprint[f"density of memory term {i + 1}"] = [
                float(shares @ np.exp(3 * orders)),
                shares.sum(),
            ]
    return fingerprint


def mesh_fingerprint(mesh: Mesh) -> list[float]:
    """Sums that tell whether the cells are the same, in the same order, vertex by vertex."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    nodes = mesh.geometry.x[cell_nodes(mesh)[: cells.size_local]]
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


def _cell_sums(mesh: Mesh, rows: Array) -> list[float]:
    weights = np.outer(
        np.sqrt(2.0 + np.arange(len(rows))), 1 + scattered(cell_numbers(mesh)[: rows.shape[1]])
    )
    return weighted_sums(mesh, rows, weights)


def weighted_sums(mesh: Mesh, values: Array, weights: Array | float) -> list[float]:
    weighted = values * weights
    return mesh.comm.allreduce(np.array([weighted.sum(), np.abs(weighted).sum()])).tolist()
