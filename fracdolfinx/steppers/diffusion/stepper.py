"""One step of `Diffusion`: guess the increment, then correct it with a linear solve."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import summing
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.hashes import Fingerprint
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.operators.projection import ErrorNorm
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.equation import NO_AMOUNTS, UPTAKES, Extra, StepEquation
from fracdolfinx.steppers.diffusion.fingerprint import fingerprint_of
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms
from fracdolfinx.steppers.diffusion.predictor import Predictor
from fracdolfinx.temporal.grid import Step

_NEWTON_LIMIT = 30
_REFINEMENTS = _CAUTIOUS = 3
# The share of the solver's tolerance that a lagging matrix may use, and the most that it may lag.
_LAG_ERROR, _MOST_LAG = 0.1, 0.01
# Of u's greatest root mean square.
_TOLERATED_SHIFT = 1e-3


class DiffusionStepper:
    """The `Stepper` of a `Diffusion` model.

    Attributes:
        previous: u at the last accepted step.
        increment: u − previous, for the last attempt.
        totals: This rank's share of the mass balance.
    """

    def __init__(self, problem: Discretisation, cache: SetupCache) -> None:
        self.problem, self.space, self._scheme = problem, problem.space, problem.scheme
        self.u = fem.Function(self.space.V, name="u")
        self.evolving = [slice(self.space.owned)]
        self._values = self.u.x.array
        self._values[:] = self.previous = problem.initial_values()
        self.memory = Memory(problem.plan, self.previous)
        self._predictor, self._norm, self._last_change = Predictor(self.space), 0.0, math.inf
        self._greatest_norm = self._norm_of(self.previous)
        self._nonlinear = any(q.field.nonlinear for q in problem.quantities.values())
        exact = problem.quantities.get("exact")
        self._error = exact and ErrorNorm(self.space, exact)
        self._operators, self._choice = problem.operators, problem.method.superconvergence
        self.totals = dict(NO_AMOUNTS)
        for operator in problem.matrix_free:
            self.totals |= dict.fromkeys(operator.rates(self.previous), 0.0)
        self._ellam = None
        if problem.method.advection == "ellam" and "velocity" in problem.quantities:
            from fracdolfinx.steppers.diffusion.ellam import Ellam

            self._ellam = Ellam(problem)
        self.equation = StepEquation(problem)
        cache.recall("warm-up", self._warm_up)
        self.show_time()

    @property
    def highest_order(self) -> float:
        """Of the equation's time derivatives, among which u_t has 1."""
        return self.problem.highest_order

    def _norm_of(self, values: Array) -> float:
        owned = values[: self.space.owned]
        return math.sqrt(self.space.comm.allreduce(owned @ owned))

    def _warm_up(self) -> None:
        """Try the first step, so that compiling and refusing bad options belong to the set-up."""
        try:
            # The real attempt reports a failure, or with adaptive steps may well avoid it.
            with suppress(SolverError):
                self.attempt(self.problem.grid.step(1))
        except BaseException:
            self.close()
            raise
        self._values[:] = self.previous
        self.equation.system.solver.iterations = 0

    def show_time(self) -> None:
        """Evaluating moves the user's time Constant about; between steps it is the level's."""
        if self.problem.clock is not None:
            self.problem.clock.value = self.memory.time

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
        terms = [PointwiseTerms(evaluation, self.memory, t) for evaluation in problem.layout.at(t)]

        # A guess could carry u to where a nonlinear term is not defined.
        guess = np.zeros(self.space.size) if self._nonlinear else self._predictor.guess(step.width)
        with together(self.space.comm):
            problem.transport.set_fixed(step.t, guess, less=self._start)
        self._step, self.increment = step, problem.transport.agree(guess)
        self.equation.begin(step, t, 1 - offset, self._start, terms, opening)
        try:
            # Near a steady state, the rounding of u is all that is left to solve for.
            self._correct(max(self._predictor.scale(step.width), 1e-7 * self._norm))
            if self._nonlinear:
                with together(self.space.comm):
                    for term in terms:
                        term.require_no_pole()
        except SolverError as error:
            raise SolverError(f"step {step.n}, to t = {step.t:g}: {error}") from None

    def _correct(self, scale: float) -> None:
        """Solve once; again while Newton moves, the matrix lagged too far, or u has collapsed."""
        tolerance = self.equation.system.solver.rtol
        slack = _allowed_lag(tolerance * scale, self._last_change)
        for count in range(1, _NEWTON_LIMIT + 1):
            correction = self.equation.correction(self.increment, scale, slack)
            held = self._nonlinear and count <= _CAUTIOUS and self._hold_at_zero(correction)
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
                    return
            elif max(scale, change) <= 100 * solution or count == _REFINEMENTS:
                return
            else:
                scale = solution
        names = [q.name for q in self.problem.quantities.values() if q.field.nonlinear]
        raise SolverError(
            f"Newton's method did not converge; take shorter steps, or smooth the "
            f"{' or the '.join(names) or 'data'} where it jumps in u"
        )

    def _hold_at_zero(self, correction: Array) -> bool:
        """Halt Newton's method at u = 0 on its way to the other sign; whether that was needed.

        Rate laws such as u/(K + u) have a pole just beyond zero, and a false root beyond that.
        """
        u = self._start + self.increment
        crossing = (u * (u + correction) < 0) & (np.abs(u) > 1e-14 * np.abs(self._start))
        correction[crossing] = -u[crossing]
        return any_rank(self.space.comm, crossing.any())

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
        width = self._step.width
        if not self.problem.adaptive:
            self.equation.warn_if_outrun()
        for name, rate in self.equation.rates(self.increment, self._values).items():
            self.totals[name] += width * rate
        if self._ellam:
            carried_in = self._ellam.mass(self._start - self.previous)
            self.totals["storage"] += carried_in
            self.totals["boundary"] += carried_in
        self.memory.accept(self.increment)
        self._predictor.accept(width, self.increment, self._size)
        self.previous, self._norm = self._values.copy(), self._trial_norm
        self._greatest_norm = max(self._greatest_norm, self._norm)
        self.show_time()

    def growth_share(self) -> float:
        """See `Stepper.growth_share`."""
        return self.equation.growth_share()

    def finish(self) -> None:
        """See `Stepper.finish`. Where nothing else fixes the level of u, lost mass shifts it."""
        if (capacity := self.equation.capacity(self.problem.grid.elapsed[-1])) is None:
            return
        shift = abs(self._balance()["imbalance"]) / (capacity + 1e-300)
        size = self._greatest_norm / math.sqrt(self.space.pattern.global_size)
        if shift > _TOLERATED_SHIFT * size > 0:
            warnings.warn(
                f"rounding has shifted u by about {shift:.2g}, because steps in this closed domain "
                "are very many times its diffusion time; take shorter ones, or lower the "
                "diffusivity, which then hardly matters",
                stacklevel=2,
            )

    def error(self, t: float) -> float | None:
        """See `Stepper.error`."""
        return self._error(self.u, t) if self._error else None

    def report(self) -> Mapping[str, Any]:
        """See `Stepper.report`."""
        cells = self.problem.layout.quadrature_cells
        return {
            "history": self.problem.plan.engine,
            "coefficients": "quadrature" if cells == self.space.cell_count else "nodal",
            "quadrature_cells": cells,
            "iterations": self.equation.system.solver.iterations,
            "integral_final": self.space.integral(self._values),
            "balance": self._balance(),
        }

    def _balance(self) -> dict[str, float]:
        totals = self._global_totals()
        net = sum(-amount if name in UPTAKES else amount for name, amount in totals.items())
        return totals | {"imbalance": net}

    def _global_totals(self) -> dict[str, float]:
        sums = self.space.comm.allreduce(np.array(list(self.totals.values())))
        return dict(zip(self.totals, sums.tolist(), strict=True))

    def fingerprint(self) -> Fingerprint:
        """See `Stepper.fingerprint`."""
        fingerprint = fingerprint_of(self.problem)
        self.show_time()
        return fingerprint

    def snapshot(self) -> Snapshot:
        """See `Stepper.snapshot`."""
        state = nested("memory", self.memory.snapshot()) | nested("balance", self._global_totals())
        return state | {"u": self.previous[None]}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Stepper.restore`."""
        self._values[:] = self.previous = np.array(snapshot["u"][0])
        self.memory.restore(section("memory", snapshot))
        self._predictor, self._norm, self._last_change = Predictor(self.space), 0.0, math.inf
        self.show_time()
        share = float(self.space.comm.rank == 0)
        self.totals |= {k: share * float(v) for k, v in section("balance", snapshot).items()}

    def space_of(self, key: str) -> fem.FunctionSpace:
        """See `Stepper.space_of`."""
        return self.space.V

    def close(self) -> None:
        """See `Stepper.close`."""
        self.equation.close()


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
