"""One step of `Diffusion`: guess the increment, then correct it with a linear solve."""

import math

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import summing
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.schemes.scheme import OneStage
from fracdolfinx.steppers.diffusion.bounds import ANY
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.ledger import Moment
from fracdolfinx.steppers.diffusion.nonlinear import hold_at_zero
from fracdolfinx.steppers.diffusion.one_stage.equation import Extra, StepEquation
from fracdolfinx.steppers.diffusion.one_stage.predictor import Predictor
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms
from fracdolfinx.steppers.diffusion.stepper import (
    CAUTIOUS,
    NEWTON_LIMIT,
    REFINEMENTS,
    DiffusionStepper,
)
from fracdolfinx.temporal.grid import Step

# The share of the solver's tolerance that a lagging matrix may use, and the most that it may lag.
_LAG_ERROR, _MOST_LAG = 0.1, 0.01
# After a step that needed no more of Newton's corrections, the next starts from the predictor.
_FEW, _NEWTON_LAG = 3, 1e-3


class OneStageStepper(DiffusionStepper):
    """For a `OneStage` scheme.

    Attributes:
        increment: u − previous, for the last attempt.
    """

    memory: Memory
    equation: StepEquation

    def __init__(self, problem: Discretisation, cache: SetupCache) -> None:
        assert isinstance(problem.scheme, OneStage)
        super().__init__(problem)
        self._scheme, self.memory = problem.scheme, Memory(problem.plan, self.previous)
        self._operators, self._choice = problem.operators, problem.method.superconvergence
        self._ellam = None
        if problem.method.advection == "ellam" and "velocity" in problem.quantities:
            from fracdolfinx.steppers.diffusion.ellam import Ellam

            self._ellam = Ellam(problem)
        self.equation = StepEquation(problem)
        cache.once("warm-up", self._warm_up)
        self.show_time()

    def _forget(self) -> None:
        self._predictor, self._norm, self._last_change = Predictor(self.space), 0.0, math.inf
        self._is_mild = False

    def substeps(self, step: Step) -> int:
        """Into how many equal parts a step of a fixed grid must be cut."""
        return self._ellam.substeps(step) if self._ellam else 1

    def attempt(self, step: Step) -> None:
        """See `Stepper.attempt`."""
        problem, opening = self.problem, None
        if problem.box is not None:
            problem.box.require_zero_boundary(problem.transport, step.t)
        # Under ELLAM the equation has no advection, and starts from where the flow carries u.
        self._start = self._ellam.carry(self.previous, step) if self._ellam else self.previous
        offset = self._scheme.offset(step, problem.single_order, self._choice)
        if step.n == 1 and self._scheme.needs_initial_rate:
            opening = self._opening_rate(offset)
        t = step.t - offset * step.width
        self.memory.begin(step, offset, from_slope=opening is not None)
        for operator in self._operators:
            operator.update(t)
        problem.layout.follow([t])
        layout = problem.layout.at(t)
        terms = [PointwiseTerms(evaluation, self.memory, t) for evaluation in layout]

        guess = np.zeros(self.space.size) if self._nonlinear else self._predictor.guess(step.width)
        with together(self.space.comm):
            problem.transport.set_fixed(step.t, guess, less=self._start)
        if self.bounds.allowed != ANY:
            self.bounds.begin()
            self.bounds.see_data(layout, t)
            self.bounds.see_values()
        self._step, self.increment = step, problem.transport.agree(guess)
        self.equation.begin(step, t, 1 - offset, self._start, terms, opening)
        try:
            # Near a steady state, the rounding of u is all that is left to solve for.
            scale = max(self._predictor.scale(step.width), 1e-7 * self._norm)
            if not (self._is_mild and self._converges_from_guess(terms, scale)):
                self._is_mild = self._correct(scale) <= _FEW and self._nonlinear
            if self._nonlinear:
                with together(self.space.comm):
                    for term in terms:
                        if term.nonlinear:
                            term.nonlinear.require_no_pole()
        except SolverError as error:
            raise SolverError(f"step {step.n}, to t = {step.t:g}: {error}") from None

    def _converges_from_guess(self, terms: list[PointwiseTerms], scale: float) -> bool:
        """Whether Newton's method does at once, from the predictor. If not, nothing has changed.

        A guess could carry u to where a nonlinear term is not defined, or towards another root.
        """
        unmoved, guess = self.increment, self._predictor.guess(self._step.width)
        guess[self.fixed] = 0.0
        hold_at_zero(self.space.comm, self._start, unmoved, guess)
        self.increment = unmoved + guess
        try:
            with together(self.space.comm):
                # A pole is sought between the first values that the terms have seen and the last.
                for term in (term for term in terms if term.nonlinear):
                    term.forcing(unmoved, self.equation.state(unmoved), self.equation.theta)
            self._correct(scale, _FEW)
        except Exception:
            self.increment = unmoved
            return False
        return True

    def _correct(self, scale: float, limit: int = NEWTON_LIMIT) -> int:
        """Solve once; again while Newton moves, the matrix lagged too far, or u has collapsed.

        Returns:
            The number of solves.
        """
        tolerance = self.equation.system.solver.rtol
        slack = _allowed_lag(tolerance * scale, self._last_change)
        for count in range(1, limit + 1):
            if self._nonlinear:
                # From a good guess, Newton's method converges as fast with a slightly old matrix.
                slack = _NEWTON_LAG if limit == _FEW else 0.0
            correction = self.equation.correction(self.increment, scale, slack)
            held = self._nonlinear and count <= CAUTIOUS
            held = held and hold_at_zero(self.space.comm, self._start, self.increment, correction)
            squares = _advance(
                self._start, self.increment, correction, self._values, self.space.owned
            )
            if self.space.comm.size > 1:
                self.space.comm.Allreduce(MPI.IN_PLACE, squares)
            change, self._size, solution = map(math.sqrt, squares.tolist())
            self._trial_norm = solution
            if not math.isfinite(solution):
                raise SolverError("the solution is no longer finite")
            if count == 1:
                self._last_change, slack = change, 0.0
            if self.equation.watch.lag * change > _LAG_ERROR * tolerance * scale:
                continue
            if self._nonlinear:
                scale = self._size
                if not held and change <= max(tolerance * self._size, 1e-13 * solution):
                    return count
            elif max(scale, change) <= 100 * solution or count == REFINEMENTS:
                return count
            else:
                scale = solution
        raise self._diverged()

    def _opening_rate(self, offset: float) -> Extra | None:
        """(1 − α₁) s u_t at the start, from the equation: L2-1σ's first step needs it beside u_t.

        None where u_t(t₀) is not finite or not defined, or s changes; the step then takes a plain
        difference.
        """
        problem, start = self.problem, self.problem.grid.start
        singular = any(term.weighs_initial for term in problem.plan.terms)
        if singular or problem.matrix_free:
            return None
        step = problem.grid.step(1)
        try:
            problem.layout.follow([start, step.t - offset * step.width])
            layout = problem.layout.evaluate(problem.layout.usual, step.t - offset * step.width)
            later = [np.array(evaluation.samples["storage"].values) for evaluation in layout]
            problem.transport.update(start)
            problem.layout.evaluate(layout, start)
        except (ValueError, ArithmeticError):
            return None
        storages = zip((evaluation.samples["storage"] for evaluation in layout), later, strict=True)
        unfit = any(s.range[0] <= 0 or np.any(s.values != then) for s, then in storages)
        if any_rank(self.space.comm, unfit):
            return None
        self.memory.begin(step)
        terms = [PointwiseTerms(evaluation, self.memory, start) for evaluation in layout]
        self.equation.begin(step, start, 1.0, self.previous, terms, None)
        return self.equation.imbalance_at_rest(1 - 2 * offset)

    def accept(self) -> None:
        """See `Stepper.accept`."""
        width, rates = self._step.width, self.equation.rates(self.increment, self._values)
        if self._ellam:
            carried_in = self._ellam.mass(self._start - self.previous)
            self.totals["storage"] += carried_in
            self.totals["boundary"] += carried_in
        self.memory.accept(self.increment)
        self._predictor.accept(width, self.increment, self._size)
        self._keep(width, rates, self._trial_norm)

    def _gauged(self) -> list[Moment]:
        """At the level, even where the equation held before it."""
        if self.equation.theta != 1:
            self.problem.transport.update(self._step.t)
        return [self.equation.moments[0]._replace(t=self._step.t, state=self._values)]


def _allowed_lag(allowed_error: float, last_correction: float) -> float:
    """The share by which the matrix may lag: 0.1 × the allowed error / (3 × the last correction).

    A solve with a matrix that is off by a share errs by that share of the correction. This assumes
    a correction at most three times the last, and the step is corrected again if it was larger.
    """
    return min(_MOST_LAG, _LAG_ERROR * allowed_error / (3 * last_correction + 1e-300))


@summing
def _advance(previous: Array, increment: Array, correction: Array, u: Array, owned: int) -> Array:
    """Apply the correction, and return the squared norms of it, the increment and u."""
    change = size = solution = 0.0
    for i in range(len(u)):
        increment[i] += correction[i]
    for i in range(len(u)):
        u[i] = previous[i] + increment[i]
    for i in range(owned):
        change += correction[i] * correction[i]
        size += increment[i] * increment[i]
        solution += u[i] * u[i]
    return np.array([change, size, solution])
