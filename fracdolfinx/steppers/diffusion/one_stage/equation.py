"""The discrete equation of a step: its residual, its matrix, and the integral of each term."""

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import together
from fracdolfinx.fem.evaluation import NodalPoints
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.equation import NO_AMOUNTS, Equation
from fracdolfinx.steppers.diffusion.ledger import Moment
from fracdolfinx.steppers.diffusion.one_stage.matrix_watch import Change, MatrixWatch
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms
from fracdolfinx.temporal.grid import Step

# A known part of the right-hand side, and what it adds to each term's integral.
Extra = tuple[Array, dict[str, float]]


class StepEquation(Equation):
    """(f − s u_t − Σ w D^γ u, ψ) + load − A state = 0, with state = previous + θ × increment.

    A is the sum of the operators. The residual is always exact. The matrix only turns it into a
    small correction, so it may lag behind the coefficients. Every method is collective.

    Attributes:
        watch: Knows how far the matrix lags.
    """

    def __init__(self, problem: Discretisation) -> None:
        super().__init__(problem)
        self.watch = MatrixWatch(self.space, self.transport)
        self._terms: list[PointwiseTerms] = []

    @property
    def masses(self) -> list[PointwiseTerms]:
        return self._terms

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
        self._test_with_transport([term.evaluation for term in terms])

    def correction(self, increment: Array, scale: float, slack: float) -> Array:
        """What to add to the increment to satisfy the equation, or its linearisation.

        The matrix may lag by the share `slack`, unless growth could magnify that.
        """
        if self.transport.growth or self.system.solver.is_exact:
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
        if change.large or (change.operator and self.system.has_drifted()):
            symmetric = self.transport.symmetric and change.symmetric
            self.system.choose_solver(self.transport.matrix, self.theta, symmetric)

    def rates(self, increment: Array, solution: Array) -> dict[str, float]:
        """This rank's share of each term's integral, for the step's final increment and u.

        The uptakes are those of the storage and the memory; the gains are positive inward.
        """
        rates, state = dict(NO_AMOUNTS), solution if self.theta == 1 else self.state(increment)
        self.moments = [Moment(self.t, self.transport, state, self.system.reactions)]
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


def _spread(mass_coefficient: Array | float, like: Array) -> Array:
    return (
        mass_coefficient
        if isinstance(mass_coefficient, np.ndarray)
        else np.full_like(like, mass_coefficient)
    )
