"""The discrete equation of a step: its residual, its matrix, and the integral of each term."""

import warnings
from functools import partial

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, SolverError
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.evaluation import NodalPoints
from fracdolfinx.fem.space import load
from fracdolfinx.fem.system import CorrectionSystem
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.matrix_watch import Change, MatrixWatch
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms
from fracdolfinx.temporal.grid import Step

_TRACE = 1e-9
UPTAKES = ("storage", "memory", "time_error")
NO_AMOUNTS = dict.fromkeys((*UPTAKES, "source", "boundary", "wells", "reaction"), 0.0)
# A known part of the right-hand side, and what it adds to each term's integral.
Extra = tuple[Array, dict[str, float]]


class StepEquation:
    """(f − s u_t − Σ w D^γ u, ψ) + load − A state = 0, with state = previous + θ × increment.

    A is the sum of the operators. The residual is always exact. The matrix only turns it into a
    small correction, so it may lag behind the coefficients. Every method is collective.

    Attributes:
        watch: Knows how far the matrix lags.
    """

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.space, self.transport = problem, problem.space, problem.transport
        self._operators, self._matrix_free = problem.operators, problem.matrix_free
        # The last operator knows how to solve with those before it.
        make_solver = partial(self._operators[-1].make_solver, options=problem.method.solver)
        self.system = CorrectionSystem(self.space, self.transport.fixed, make_solver)
        self._nonlinear = any(q.field.nonlinear for q in problem.quantities.values())
        self._tests: dict[str, Array] | None = None
        self.watch = MatrixWatch(self.space, self.transport)
        self._warned = False
        self._terms: list[PointwiseTerms] = []
        self._disturbance = np.ones(self.space.size)

    def begin(
        self,
        step: Step,
        t: float,
        theta: float,
        previous: Array,
        terms: list[PointwiseTerms],
        extra: Extra | None,
    ) -> None:
        """Pose the equation at time t, to which the operators and the points have been brought."""
        self.step, self.t, self.theta, self.previous = step, t, theta, previous
        self._terms, self._extra, self.system.theta = terms, extra, theta
        tests = self.transport.test_inputs
        for term in terms:
            term.evaluation.test_with(tests)
        if self._tests is None or (tests is not self._tests and (tests or self._tests)):
            self._tests, self._source_load = tests, None
            if (density := self.problem.steady_source) is not None:
                self._source_load = self.space.vector(load, {"density": density} | tests)
                self._source_total = self._source_load.sum()

    def correction(self, increment: Array, scale: float, slack: float) -> Array:
        """What to add to the increment to satisfy the equation, or its linearisation.

        The matrix may lag by the share `slack`, unless growth could magnify that.
        """
        if self._nonlinear or self.transport.growth or self.system.solver.is_exact:
            slack = 0.0
        residual = self.residual(increment, slack)
        correction, self._dirichlet_flux = self.system.solve(residual, scale)
        return correction

    def residual(self, increment: Array, slack: float | None) -> Array:
        """This rank's share of the residual. With a `slack`, the matrix is brought within it."""
        space, transport, terms = self.space, self.transport, self._terms
        state = self.state(increment)
        if self._nonlinear:
            with together(space.comm):
                forcings = [term.forcing(increment, state, self.theta) for term in terms]
        else:
            forcings = [term.forcing(increment, state, self.theta) for term in terms]
        change = None if slack is None else self.watch.compare(terms, self.theta, slack)
        rewrite = change is not None
        if change is not None and change.large:
            self._require_level()
        values, parts = self.system.matrix.values, list(zip(terms, forcings, strict=True))
        if isinstance(nodes := terms[0].evaluation, NodalPoints):
            term, forcing = parts.pop(0)
            mass_coefficient = _spread(term.mass_coefficient, forcing) if rewrite else None
            residual = self.system.combine(
                nodes.mass, mass_coefficient, forcing, transport.matrix, self.theta, state
            )
        else:
            residual = -transport.apply(state)
            if rewrite:
                np.multiply(transport.matrix, self.theta, out=values)
        for term, forcing in parts:
            term.evaluation.add_load(forcing, residual)
            if rewrite:
                term.evaluation.add_matrix(_spread(term.mass_coefficient, forcing), values)
        if change is not None:
            self._publish(change)
        for known in (transport.load, self._source_load, self._extra and self._extra[0]):
            if known is not None:
                residual += known
        for operator in self._matrix_free:
            residual -= operator.apply(state)
        return residual

    def state(self, increment: Array) -> Array:
        """u at the time at which the equation holds."""
        return self.previous + (increment if self.theta == 1 else self.theta * increment)

    def _publish(self, change: Change) -> None:
        self.system.publish()
        self.system.solver.keeps_diagonal = not change.operator
        if change.large:
            symmetric = self.transport.symmetric and change.symmetric
            self.system.choose_solver(self.transport.matrix, self.theta, symmetric)

    def warn_if_outrun(self) -> None:
        """An implicit step longer than the time of growth turns growth into decay, or flips u."""
        if self._warned or not (self._nonlinear or self.transport.growth):
            return
        outrun = any(term.is_outrun(self.theta * self.transport.growth) for term in self._terms)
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
        grows = self._nonlinear and any_rank(comm, any(term.grows for term in self._terms))
        if not (grows or self.transport.growth):
            return 0.0
        z[self.transport.fixed], load = 0.0, np.zeros(len(z))
        for term in self._terms:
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

    def capacity(self, duration: float) -> float | None:
        """The mass that raises u by 1 over the run; None if a value or a jump ties u down."""
        tied = any_rank(self.space.comm, len(self.transport.fixed) > 0)
        if tied or self._matrix_free or not self._terms:
            return None
        held = self.step.width * sum(
            term.total(np.abs(term.mass_coefficient)) for term in self._terms
        )
        lost = duration * sum(np.abs(loss).sum() for loss in self.transport.losses.values())
        return self.space.comm.allreduce(held + lost)

    def _require_level(self) -> None:
        """With no capacity, something else has to tell u from u + 1."""
        anchored = len(self.transport.fixed) or any(v.any() for v in self.transport.losses.values())
        anchored = anchored or any(np.any(term.mass_coefficient) for term in self._terms)
        if not (self._matrix_free or self._nonlinear) and not any_rank(
            self.space.comm, bool(anchored)
        ):
            raise InputError(
                "with storage 0 and no memory, nothing fixes the level of u; add a memory term, "
                "a reaction, or a value or transfer on some boundary"
            )

    def rates(self, increment: Array, solution: Array) -> dict[str, float]:
        """This rank's share of each term's integral, for the step's final increment and u.

        The uptakes are those of the storage and the memory; the gains are positive inward.
        """
        rates, state = dict(NO_AMOUNTS), solution if self.theta == 1 else self.state(increment)
        for operator in self._operators:
            rates |= operator.rates(state)
        rates["boundary"] += self._dirichlet_flux
        for term in self._terms:
            term.tally(increment, self.step.width, rates)
        if self._source_load is not None:
            rates["source"] += self._source_total
        if self._extra is not None:
            for name, rate in self._extra[1].items():
                rates[name] += rate
        return rates

    def imbalance_at_rest(self, factor: float) -> Extra:
        """`factor` times what the time derivatives must balance while u keeps its value."""
        residual = factor * self.residual(np.zeros(self.space.size), slack=None)
        return residual, {"time_error": -residual.sum()}

    def close(self) -> None:
        """Free the PETSc objects."""
        self.system.close()


def _spread(mass_coefficient: Array | float, like: Array) -> Array:
    return (
        mass_coefficient
        if isinstance(mass_coefficient, np.ndarray)
        else np.full_like(like, mass_coefficient)
    )
