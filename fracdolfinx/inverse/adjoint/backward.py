"""The steps of a one-stage scheme, transposed and taken from the last to the first."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.evaluation import BorderPoints, EvaluationPoints, NodalPoints
from fracdolfinx.fem.system import CorrectionSystem, sparse_solver
from fracdolfinx.history.engine import Sampler
from fracdolfinx.inverse.adjoint.cells import CellForms
from fracdolfinx.inverse.adjoint.modes import AdjointModes
from fracdolfinx.inverse.adjoint.records import StepRecord
from fracdolfinx.inverse.adjoint.sensitivities import Sensitivities
from fracdolfinx.steppers.diffusion.discretisation import Discretisation


class TransposedSystem:
    """Solves Sᵀ λ = r for the matrix S = M diag(c) + A of a step. Collective."""

    def __init__(self, problem: Discretisation, forms: CellForms) -> None:
        self._space, self._order = problem.space, forms.transposition
        make_solver = partial(sparse_solver, options=problem.method.solver)
        self._system = CorrectionSystem(self._space, problem.transport.fixed, make_solver)
        self._written: StepRecord | None = None

    def solve(self, record: StepRecord, rhs: Array) -> Array:
        """λ, which is 0 at the Dirichlet unknowns, for this rank's share of r."""
        if any_rank(self._space.comm, not self._holds(record)):
            self._write(record)
        return self._system.solve(rhs, 0.0)[0]

    def _holds(self, record: StepRecord) -> bool:
        old = self._written
        if old is None or old.matrix is not record.matrix or len(old.points) != len(record.points):
            return False
        return all(
            a.evaluation.samples is b.evaluation.samples
            and np.array_equal(a.mass_coefficient, b.mass_coefficient)
            for a, b in zip(old.points, record.points, strict=True)
        )

    def _write(self, record: StepRecord) -> None:
        system, values = self._system, record.matrix.copy()
        for points in record.points:
            density = points.mass_coefficient + np.zeros(len(points.evaluation.volumes))
            points.evaluation.add_matrix(density, values)
        values.take(self._order, out=system.matrix.values)
        system.publish()
        # Each measurement kicks λ, so nothing predicts it, and a factorisation pays even if mild.
        if system.solver.is_small:
            if self._written is None:
                system.solver.choose(stiff=True, symmetric=False)
        elif self._written is None or system.has_drifted():
            system.choose_solver(record.matrix[self._order], 1.0, symmetric=False)
        self._written = record

    def close(self) -> None:
        """Free the PETSc objects."""
        self._system.close()


class BackwardSweep:
    """Every vector but λ is this rank's share of a sum. Every method is collective.

    With Δ_n = u_n − u_{n−1}, step n solves R_n = M (f − c Δ_n − past) + load − A u_n = 0. Its
    multiplier solves Sᵀ λ_n = the derivative by Δ_n of all that follows.
    """

    def __init__(
        self,
        problem: Discretisation,
        forms: CellForms,
        system: TransposedSystem,
        sensitivities: Sensitivities,
    ) -> None:
        self._space, self._forms, self._system = problem.space, forms, system
        self._sensitivities, self._fixed = sensitivities, problem.transport.fixed
        plan, size = problem.plan, problem.space.size
        self._modes = {kernel: AdjointModes(plan, kernel, size) for kernel in plan.kernels}
        self._by_u, self._by_last, self._by_initial, self._ones = np.zeros((4, size))
        self._ones += 1.0
        self._transposed: dict[str, tuple[Array, Array]] = {}
        self._scatters: dict[type, tuple[Sampler, Any]] = {}

    def observe(self, unknowns: np.ndarray, amounts: Array) -> None:
        """Add the derivative of the misfit by u at the present level."""
        np.add.at(self._by_u, unknowns, amounts)

    def retreat(self, record: StepRecord) -> None:
        """Go from the level after this step to that before it."""
        space, fixed = self._space, self._fixed
        rhs, self._by_last = self._by_u + self._by_last, np.zeros(space.size)
        for modes in self._modes.values():
            this, last = modes.begin(record.stencil)
            rhs += this
            self._by_last += last
        multiplier = self._system.solve(record, rhs)
        pushed = self._times_transposed("operator", record.matrix, multiplier)
        self._by_u -= pushed
        rhs -= pushed
        loads = [self._load_transposed(p.evaluation, record, multiplier) for p in record.points]
        for points, load in zip(record.points, loads, strict=True):
            for total, factor in (
                (rhs, points.mass_coefficient),
                (self._by_u, points.by_previous),
                (self._by_last, points.by_last),
                (self._by_initial, points.by_initial),
            ):
                if factor is not None:
                    total -= self._at_unknowns(points.evaluation, factor * load)
        self._retreat_modes(record, loads)
        # A Dirichlet row says Δ_n = value − u_{n−1}, and takes what λ has left of the right side.
        self._by_u[fixed] -= rhs[fixed]
        self._sensitivities.add_step(record, multiplier, loads, rhs)

    def _retreat_modes(self, record: StepRecord, loads: list[Array]) -> None:
        for kernel, modes in self._modes.items():
            terms: list[tuple[EvaluationPoints, int, Any, Values]] = [
                (points.evaluation, i, order, weight * load)
                for points, load in zip(record.points, loads, strict=True)
                for i, (own, order, weight) in enumerate(points.terms)
                if own == kernel
            ]
            for count, (evaluation, i, order, load) in enumerate(terms, 1):
                weights = modes.weights((type(evaluation), i), order)
                if evaluation.sampler is not None and isinstance(order, np.ndarray):
                    weights, load = self._at_unknowns(evaluation, weights * load), self._ones
                else:
                    load = self._at_unknowns(evaluation, load)
                modes.end(weights, load, count == len(terms))

    def _times_transposed(self, key: str, values: Array, vector: Array) -> Array:
        if key not in self._transposed or self._transposed[key][0] is not values:
            self._transposed[key] = values, values[self._forms.transposition]
        return self._space.pattern.multiply(self._transposed[key][1], vector)

    def _load_transposed(
        self, evaluation: EvaluationPoints, record: StepRecord, multiplier: Array
    ) -> Array:
        """The derivative of λ · (forcing, ψ) by the forcing at these points."""
        if isinstance(evaluation, NodalPoints):
            return self._times_transposed("mass", evaluation.mass, multiplier)
        if isinstance(evaluation, BorderPoints):
            return evaluation.load_transposed(multiplier)
        return self._forms.load(
            multiplier, record.tests, evaluation.samples["storage"].points.cells
        )

    def _at_unknowns(self, evaluation: EvaluationPoints, values: Any) -> Array:
        """The transpose of the points' sampler, along the last axis."""
        if (sampler := evaluation.sampler) is None:
            return values
        kind = type(evaluation)
        if kind not in self._scatters or self._scatters[kind][0] is not sampler:
            shape = (len(sampler.unknowns), *sampler.basis.shape)
            rows = sampler.unknowns[:, :, None]
            columns = np.arange(sampler.size).reshape(shape[0], 1, shape[2])
            data, *places = (
                np.broadcast_to(a, shape).ravel() for a in (sampler.basis, rows, columns)
            )
            matrix = sparse.csr_array((data, tuple(places)), (self._space.size, sampler.size))
            self._scatters[kind] = sampler, matrix
        return np.ascontiguousarray((self._scatters[kind][1] @ values.T).T)

    def finish(self) -> None:
        """At level 0, complete the gradients."""
        self._sensitivities.finish(self._by_u + self._by_initial)
