"""From each step's multiplier to the derivatives by the fitted values."""

from typing import Any

import numpy as np

from fracdolfinx.coefficients.quantities import Quantity
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.fem.streamline import Tests
from fracdolfinx.history.engine import sampled
from fracdolfinx.inverse.adjoint.cells import CellForms
from fracdolfinx.inverse.adjoint.records import StepRecord
from fracdolfinx.inverse.adjoint.support import Uses
from fracdolfinx.inverse.adjoint.tapes import Gradients, Pullback
from fracdolfinx.mesh.points import Points
from fracdolfinx.operators.boundaries import normal_part
from fracdolfinx.steppers.diffusion.discretisation import Discretisation

# A jump that moves brings new points at every step, and those of earlier ones are let go.
_MOST_OPEN = 64


class Sensitivities:
    """Adds λ_n · ∂R_n/∂p to the gradients, where R_n is step n's residual. Collective."""

    def __init__(
        self, problem: Discretisation, uses: Uses, forms: CellForms, gradients: Gradients
    ) -> None:
        self._problem, self._uses, self._forms, self._gradients = problem, uses, forms, gradients
        self._space = space = problem.space
        self._open: dict[tuple[Quantity, Points], Pullback] = {}
        self._most_open = _MOST_OPEN + len(problem.quantities) + len(problem.transport.quantities)
        inside = uses.roles & {"diffusivity", "velocity", "reaction", "source"}
        inside -= problem.layout.usual[0].samples.keys()
        self._inside = {role: problem.quantities[role] for role in sorted(inside)}
        self._changes = not all(q.field.steady for q in self._inside.values())
        # While the coefficients and the test function stay, sums of λ_i u_j and of λ will do.
        self._pairs, self._total = np.zeros(len(space.mass) * bool(inside)), np.zeros(space.size)
        self._tests: Tests = {}
        self._t = problem.grid.start

    def _add(self, q: Quantity, points: Points, seed: Array, u: Array | None = None) -> None:
        if (q, points) not in self._open:
            if len(self._open) >= self._most_open:
                self._close()
            self._open[q, points] = Pullback(q, points, self._gradients)
        self._open[q, points].add(seed, self._t, u)

    def _close(self) -> None:
        for pullback in self._open.values():
            pullback.finish()
        self._open = {}

    def add_step(
        self, record: StepRecord, multiplier: Array, at_points: list[Array], by_value: Array
    ) -> None:
        """Take λ, its transposed load at each kind of point, and the derivative by fixed values."""
        if record.tests is not self._tests and (record.tests or self._tests):
            self._flush()
        self._t, self._tests = record.stencil.step.t, record.tests
        for points, load in zip(record.points, at_points, strict=True):
            evaluation = points.evaluation
            for role, slope in points.by_role.items() if not evaluation.idle else ():
                samples, is_nonlinear = evaluation.samples[role], role in evaluation.nonlinear
                u = sampled(record.u, evaluation.sampler) if is_nonlinear else None
                self._add(samples.quantity, samples.points, -slope * load, u)
        for samples, unknowns in self._uses.values:
            self._add(samples.quantity, samples.points, by_value[unknowns])
        for (edge, roles), given in zip(self._uses.edges, record.edges, strict=True):
            if len((rule := edge.rule).unknowns):
                tested, u = (
                    rule.values_of(multiplier) * rule.weights.ravel(),
                    rule.values_of(record.u),
                )
                for role in roles:
                    seed = tested * _edge_slope(role, given, edge.normals, u)
                    self._add(edge.samples[role].quantity, rule.points, seed)
        if self._inside:
            pattern = self._space.pattern
            _add_pairs(self._pairs, pattern.rows, pattern.columns, multiplier, record.u)
            self._total += multiplier
            if self._changes:
                self._flush()

    def _flush(self) -> None:
        forms = self._forms
        for role, quantity in self._inside.items() if self._total.any() else ():
            if role == "source":
                seed = forms.load(self._total, self._tests)
            else:
                seed = forms.operator(role, quantity.field.shape, self._pairs, self._tests)
            self._add(quantity, forms.points, seed)
        self._pairs[:], self._total[:] = 0.0, 0.0

    def finish(self, by_initial: Array) -> None:
        """Complete the gradients, given this rank's share of the derivative by u₀."""
        self._flush()
        space, self._t = self._space, self._problem.grid.start
        quantity = self._problem.quantities["initial"]
        if "initial" in self._uses.roles and quantity.field.discontinuous:
            # u₀ at a node is the mean of its cells' values, by their volumes.
            volumes = self._forms.volumes.reshape(-1, len(space.rule[1])).sum(axis=1)
            weights = np.repeat(volumes, space.element.dim)
            whole = space.exchange.sum(space.accumulate(space.unknowns, weights))
            shares = (space.exchange.sum(by_initial) / whole)[space.unknowns].ravel()
            self._add(quantity, space.points(space.element.points), weights * shares)
        elif "initial" in self._uses.roles:
            self._add(quantity, space.nodes, by_initial)
        self._close()


def _edge_slope(role: str, given: dict[str, Any], normals: Any, u: Array) -> Any:
    """The derivative of what enters, gain − loss × u, by one of a side's or a well's data."""
    if role in ("velocity", "inflow"):
        outflow = normal_part(given["velocity"], normals)
        if role == "inflow":
            return np.maximum(-outflow, 0)
        return -normals * (np.where(outflow < 0, given["inflow"], u) if "inflow" in given else u)
    if role == "transfer":
        return given["ambient"] - u
    return given["transfer"] if role == "ambient" else 1.0 if role == "gain" else -u


@compiled
def _add_pairs(pairs: Array, rows: np.ndarray, columns: np.ndarray, a: Array, b: Array) -> None:
    for k in range(len(pairs)):
        pairs[k] += a[rows[k]] * b[columns[k]]
