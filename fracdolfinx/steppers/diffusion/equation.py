"""What the discrete equation of a step knows under any scheme."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, SolverError
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.fem.streamline import TestedForm, Tests
from fracdolfinx.fem.system import CorrectionSystem
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.ledger import Moment
from fracdolfinx.steppers.diffusion.pointwise import MassTerm
from fracdolfinx.temporal.grid import Step

_TRACE = 1e-9
UPTAKES = ("storage", "memory", "inertia", "time_error")
NO_AMOUNTS = dict.fromkeys(
    ("storage", "memory", "time_error", "source", "boundary", "wells", "reaction"), 0.0
)


class Equation:
    """The matrix M diag(c) + θ A of a step, and what it tells of growth. All is collective.

    A subclass sets `step`, `t` and `theta` for each attempt.

    Attributes:
        system: Holds the matrix and its solver.
        moments: The stages of the step, after its `rates` have been found.
    """

    moments: list[Moment]
    step: Step
    t: float
    theta = 1.0

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.space, self.transport = problem, problem.space, problem.transport
        self._operators, self._matrix_free = problem.operators, problem.matrix_free
        # The last operator knows how to solve with those before it.
        make_solver = partial(self._operators[-1].make_solver, options=problem.method.solver)
        self.system = CorrectionSystem(self.space, self.transport.fixed, make_solver)
        self._nonlinear = any(q.field.nonlinear for q in problem.quantities.values())
        self._tests: Tests | None = None
        density = problem.steady_source
        self._source = None if density is None else TestedForm(self.space, density)
        self._source_load: Array | None = None
        self._warned, self._source_total = False, 0.0
        self._disturbance = np.ones(self.space.size)

    @property
    def masses(self) -> Sequence[MassTerm]:
        """c at each kind of point, for the last attempt."""
        raise NotImplementedError

    @property
    def iterations(self) -> int:
        """Of the linear solver, so far."""
        return self.system.solver.iterations

    def _test_with_transport(self, layout: Sequence[EvaluationPoints]) -> None:
        """Give the points and a steady source the test function that the transport has now."""
        tests = self.transport.test_inputs
        for evaluation in layout:
            evaluation.test_with(tests)
        if self._tests is None or (tests is not self._tests and (tests or self._tests)):
            self._tests = tests
            if self._source is not None:
                self._source_load = self._source(tests)
                self._source_total = self._source_load.sum()

    def warn_if_outrun(self) -> None:
        """An implicit step longer than the time of growth turns growth into decay, or flips u."""
        if self._warned or not (self._nonlinear or self.transport.growth):
            return
        growth = self.theta * self.transport.growth
        outrun = any(
            term.is_outrun(growth, self.problem.scheme.growth_limit) for term in self.masses
        )
        if any_rank(self.space.comm, outrun):
            self._warned = True
            warnings.warn(
                f"at t = {self.t:g}, the source or reaction makes u grow faster than a step of "
                f"{self.step.width:g} can follow; check the result with shorter steps",
                stacklevel=2,
            )

    def growth_share(self) -> float:
        """λ/c, for the mode that grows fastest under (c M − λ M) z′ = c M z; at most 1.

        It takes one step of inverse iteration with the step's matrix, and only if some term grows.
        """
        comm, owned, z = self.space.comm, self.space.owned, self._disturbance
        grows = self._nonlinear and any_rank(comm, any(term.grows for term in self.masses))
        if not (grows or self.transport.growth):
            return 0.0
        self._write_matrix()
        z[self.transport.fixed], load = 0.0, np.zeros(len(z))
        for term in self.masses:
            term.add_mass(z, load)
        try:
            image = self.system.solve(load, 0.0)[0]
        except SolverError:
            return 1.0
        sums = comm.allreduce(np.array([z, image])[:, :owned] @ np.array([z, image])[:, :owned].T)
        if not sums[0, 1]:
            return 0.0
        # A trace of every mode stays, since the fastest may change.
        self._disturbance = image / np.copysign(np.sqrt(sums[1, 1]), sums[0, 1]) + _TRACE
        return float(min(1 - sums[0, 0] / sums[0, 1], 1.0))

    def _write_matrix(self) -> None:
        """Bring the system up to the last attempt, if that has not done so itself."""

    def capacity(self, duration: float) -> float | None:
        """The mass that raises u by 1 over the run; None if a value or a jump ties u down."""
        tied = any_rank(self.space.comm, len(self.transport.fixed) > 0)
        if tied or any(operator.anchors for operator in self._matrix_free) or not self.masses:
            return None
        held = self.step.width * sum(
            term.total(np.abs(term.mass_coefficient)) for term in self.masses
        )
        lost = duration * sum(np.abs(loss).sum() for loss in self.transport.losses.values())
        return self.space.comm.allreduce(held + lost)

    def _require_level(self) -> None:
        """With no capacity, something else has to tell u from u + 1."""
        anchored = len(self.transport.fixed) or any(v.any() for v in self.transport.losses.values())
        anchored = anchored or any(np.any(term.mass_coefficient) for term in self.masses)
        anchored = anchored or any(operator.anchors for operator in self._matrix_free)
        if not self._nonlinear and not any_rank(self.space.comm, bool(anchored)):
            raise InputError(
                "with storage 0 and no memory, nothing fixes the level of u; add a memory term, "
                "a reaction, or a value or transfer on some boundary"
            )

    def close(self) -> None:
        """Free the PETSc objects."""
        self.system.close()
