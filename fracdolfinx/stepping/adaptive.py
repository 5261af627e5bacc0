"""Steps chosen during the run."""

import math
from bisect import bisect_right
from copy import deepcopy
from typing import NamedTuple

from fracdolfinx.core.errors import InputError, SolverError
from fracdolfinx.core.hashes import Fingerprint, digest
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.schemes.registry import best_for
from fracdolfinx.schemes.scheme import Feature
from fracdolfinx.stepping.companion import Companion
from fracdolfinx.stepping.crawl import CrawlWatch
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.passes import Passes
from fracdolfinx.stepping.pilot import pilot_sizes
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.events import Breakpoint
from fracdolfinx.temporal.grid import AdaptiveGrid, Step, TimeGrid

# As shares of the run.
_FIRST, _LONGEST, _SHORTEST, _PROGRESS = 1e-6, 1 / 8, 1e-60, 1e-9
# A first step that is still unresolved at this length is taken as a jump, which leaves room for
# shorter ones after it. Levels begin once it is a small part of the past.
_JUMP, _SHORTEST_LEVEL = 1e-54, 1e-48
_AIM = 0.8
# Where equal steps share a factorisation, they grow by this factor or not at all, and shrink with
# some room to spare.
_WORTH_A_CHANGE, _ROOM = 1.3, 0.9
# A step of this many floats keeps its length, though its level is rounded.
_EXACT_ENOUGH = 1e11
_SMALLEST_DEFECT = 1e-14
_UNRESOLVED = "the error does not fall with the step; the solution may blow up there"
_FAILURES_IN_A_ROW, _SETBACKS_IN_ONE_PLACE = 10, 400
# Of u's size, the most that a step may change it where a term has narrow features in u; and of an
# e-fold, the most by which a step may magnify a disturbance.
_MOST_CHANGE, _MOST_GROWTH = 0.04, 0.3
# Without a guess, a field at rest counts from this share of the size that it reached before.
_FAINTEST = 1e-20


class Traits(NamedTuple):
    """What the step control must know of an equation.

    Attributes:
        suspects: Names the terms that may keep the steps short, to end a message with.
        weighs_initial: Some term acts on u₀ itself, as Riemann-Liouville's does.
        narrow_in_u: Some term may act only within a narrow range of u.
        has_waves: It is of second order. Long steps damp a faint, fast wave that would have lasted.
    """

    suspects: str
    weighs_initial: bool
    narrow_in_u: bool
    has_waves: bool


class AdaptiveController:
    """The `StepController` that keeps the error below the tolerance, or says that it has not.

    Each step is judged by the estimator, and the whole pass by the companion. A pass that fails is
    repeated with a stricter test of each step.

    After a jump at t > 0, the first steps may be shorter than the spacing of floats near t. The
    memory works with their widths, so they are taken all the same, but they are not levels.

    Args:
        grid: The ends and the tolerance.
        stops: Where steps must end.
        estimator: The judge of single steps.
        companion: The second run, at the start.
        repeats: Whether the caller can take the levels of a pass back.
        traits: Of the equation.
    """

    def __init__(
        self,
        grid: AdaptiveGrid,
        stops: list[Breakpoint],
        estimator: Estimator,
        companion: Companion,
        repeats: bool,
        traits: Traits,
    ) -> None:
        self.grid, self.rejected = grid.nominal, 0
        self._asked, self._breakpoints, self._estimator = grid, stops, estimator
        self._companion, self._traits, self._scheme = companion, traits, companion.stepper.scheme
        self._breakpoint_times = [stop.t for stop in stops]
        self._span = grid.end - grid.start
        rate = estimator.points - estimator.order
        if grid.tolerance < (least := _SMALLEST_DEFECT ** (rate / estimator.points)):
            raise InputError(
                f"time.tolerance is {grid.tolerance:g}, but rounding limits this scheme to "
                f"{least:.2g} on this equation{self._better_scheme}"
            )
        at_rest = not estimator.sizes.all()
        self._passes = Passes(grid.tolerance, least, rate, repeats, at_rest, self._better_scheme)
        # Longer steps would lose such a wave too.
        self._passes.settings.halves = traits.has_waves or not repeats
        self._initial = deepcopy(companion.stepper.snapshot())
        self._guess = estimator.sizes
        if at_rest:
            self._guess = pilot_sizes(companion.stepper, grid, stops, estimator)
            estimator.expect(self._guess)
            companion.stepper.restore(deepcopy(self._initial))
        self._begin()

    def _apply_settings(self) -> None:
        settings = self._passes.settings
        self._tolerance, self._estimator.floor = settings.tolerance, settings.floor
        self._companion.halves = bool(settings.halves)

    def _begin(self) -> None:
        start = self._asked.start
        self._t, self._levels, self._steps, self._hidden = start, 0, 0, 0.0
        self._earliest, self._width = self._breakpoints[0].first or start, _FIRST * self._span
        self._setbacks, self._setback_time, self._setback_step = 0, start, 0
        self._crawl = CrawlWatch(self._asked.end)
        self._apply_settings()

    @property
    def _better_scheme(self) -> str:
        best = best_for(Feature.ADAPTIVE_STEPS)
        better = best.interpolation_points > self._estimator.points
        return f"; scheme '{best.name}' goes further" if better else ""

    @property
    def finished(self) -> bool:
        """See `StepController.finished`."""
        return self._t == self._asked.end or self._passes.is_void

    @property
    def error(self) -> float | None:
        """See `StepController.error`."""
        return self._companion.error

    def conclude(self, stepper: Stepper) -> bool:
        """See `StepController.conclude`."""
        if not self._passes.repeat(self._companion.error, self._steps):
            return True
        estimator, reached = self._estimator, self._estimator.sizes
        self._companion.stepper.restore(deepcopy(self._initial))
        self._companion.restore_counts(0)
        stepper.restore(deepcopy(self._initial))
        estimator.begin(stepper.u.x.array, _FAINTEST * reached)
        if self._passes.settings.guessed:
            estimator.expect(reached)
        self._begin()
        return False

    def close(self) -> None:
        """See `StepController.close`."""
        self._companion.stepper.close()

    def advance(self, stepper: Stepper) -> Step:
        """See `StepController.advance`."""
        t = self._t
        while self._t == t:
            self._take_step(stepper)
        self._levels += 1
        return Step(self._levels, self._t, t - self._asked.start, self._t - t)

    def _take_step(self, stepper: Stepper) -> None:
        estimator, stop = (
            self._estimator,
            self._breakpoints[bisect_right(self._breakpoint_times, self._t)],
        )
        failures, misses = 0, []
        while True:
            step, level = self._propose(stop)
            try:
                excess = self._attempt(stepper, step) / self._tolerance
            except SolverError as error:
                failures += 1
                cause = str(error).partition(": ")[2] or str(error)
                if failures == _FAILURES_IN_A_ROW or step.width <= self._shortest:
                    raise self._stuck(step, cause) from None
                self._set_back(step, 0.5 ** (1 + failures), cause)
                continue
            if step.n == 1 and self._starts_with_a_jump(stepper, step, excess):
                self._width = 0.0
                step, level = self._propose(stop)
                step, excess = step._replace(jump=True), 1.0
                stepper.attempt(step)
                estimator.error(step, stepper.u.x.array)
            # Below the shortest step nothing can be resolved, and the memory soon forgets it.
            if excess <= 1 or (level == self._t and step.width <= self._shortest):
                break
            misses.append((step.width, excess))
            self._set_back(step, self._shrinkage(misses), _UNRESOLVED)
            if estimator.age and (len(misses) == 3 or step.width < 1e-12 * estimator.age):
                # Something has jumped that the data did not announce.
                estimator.restart()
                misses.clear()

        stepper.accept()
        # Gently near the aim: a change of step itself shows in the next defects.
        room = math.log(_AIM / max(excess, 1e-9))
        growth = math.exp(max(room / 2, room - 0.5) / estimator.points)
        limit = self._scheme.most_growth if estimator.age and not (failures or misses) else 1.0
        factor = min(limit, max(growth, 0.5), self._foresight(stepper))
        if stepper.equal_steps_pay and factor < _WORTH_A_CHANGE:
            factor = 1.0 if factor >= 1 else _ROOM * factor
        self._width = step.width * factor
        estimator.accept(step, stepper.u.x.array)
        after_jump = stop.first if level == stop.t else None
        closes = after_jump is not None or level == self._asked.end
        self._companion.follow(step, stepper, self._earliest, closes, shown=level > self._t)
        self._steps = step.n
        self._hidden = self._hidden + step.width if level == self._t else 0.0
        self._t = level
        if after_jump is not None:
            self._restart(after_jump, step.width)
        elif growth < 1 and step.width < 1e-13 * estimator.age and step.n > self._setback_step + 9:
            raise self._stuck(step, "the solution seems to blow up; if not, lower time.tolerance")
        if cause := self._crawl.verdict(level, estimator.age, step.width, failures, len(misses)):
            raise self._stuck(step, cause)

    def _restart(self, earliest: float, last_width: float) -> None:
        """Begin afresh, with the data from just after a jump."""
        self._estimator.restart()
        # Far shorter than the last step, so that `l2` does not curve through the kink.
        fresh = 0.1 * math.sqrt(self._tolerance) * last_width
        self._earliest, self._width = earliest, min(fresh, _FIRST * self._span)

    def _foresight(self, stepper: Stepper) -> float:
        """The most by which the next step may grow, for reasons that do not show in u yet.

        A long implicit step damps a growing mode that is still small, and passes over a term that
        acts in a narrow range of u. A second run would do the same.
        """
        estimator, instability, most = self._estimator, self._passes.instability, math.inf
        share = stepper.growth_share()
        e_folds = math.copysign(
            min(abs(share) * self._scheme.rate_weight, 1.0) ** (1 / max(estimator.order, 0.1)),
            share,
        )
        instability.observe(estimator.present_size, e_folds, self._asked.tolerance)
        if e_folds > 0 and instability.may_hide_a_mode:
            # The mode errs by about (its e-folds in a step)^p for each e-fold.
            most = (
                min(_MOST_GROWTH, (10 * self._tolerance) ** (1 / (estimator.points - 1))) / e_folds
            )
        if self._traits.narrow_in_u and estimator.age:
            change = estimator.distance(stepper.u.x.array)
            most = min(most, min(_MOST_CHANGE, self._tolerance ** (1 / 3)) / (change + 1e-300))
        return max(most, 0.1)

    def _starts_with_a_jump(self, stepper: Stepper, step: Step, excess: float) -> bool:
        """Whether no first step resolves the start, or u leaps in a way that the memory keeps.

        A Riemann-Liouville term alone takes u₀ away at once. A straight line leaves γ u₀ of it,
        whatever its length, and that fades only like t^{γ−1}.
        """
        if excess > 1:
            return step.width <= _JUMP * self._span
        estimator, values = self._estimator, stepper.u.x.array
        if not self._traits.weighs_initial or estimator.distance(values) <= self._tolerance:
            return False
        plain = values.copy()
        stepper.attempt(step._replace(jump=True))
        if estimator.distance(values, plain) > self._tolerance:
            return True
        stepper.attempt(step)
        return False

    @property
    def _soonest(self) -> float:
        """The first time after this level that has the data of the next step."""
        return max(self._earliest, math.nextafter(self._t, math.inf))

    @property
    def _shortest(self) -> float:
        return _SHORTEST * self._span

    def _propose(self, stop: Breakpoint) -> tuple[Step, float]:
        """The next step, and the level that it reaches: the present one if it is too short."""
        t, hidden = self._t, self._hidden
        shortest = self._shortest if self._steps else _JUMP * self._span
        width = min(max(self._width, shortest), _LONGEST * self._span)
        remaining = stop.t - t - hidden
        if width >= remaining:
            level, width = stop.t, remaining
        else:
            # Two equal steps to the stop, rather than a long one and a sliver.
            width = min(width, remaining / 2)
            level = t + (hidden + width)
            if width < max(16 * math.ulp(t), _SHORTEST_LEVEL * self._span) and level < stop.t:
                level = t
            elif width < _EXACT_ENOUGH * math.ulp(level):
                width = level - t - hidden
        time = min(max(t + (hidden + width), self._soonest), stop.last)
        before = t - self._asked.start + hidden
        time = stop.last if level == stop.t else time
        return Step(self._steps + 1, time, before, width, earliest=self._soonest), level

    def _attempt(self, stepper: Stepper, step: Step) -> float:
        """Solve the step and estimate its error."""
        shorter = []
        for share in () if self._estimator.age else (1 / 4, 1 / 16):
            time = min(step.t, max(self._t + self._hidden + share * step.width, self._soonest))
            stepper.attempt(step._replace(t=time, width=share * step.width))
            shorter.append(stepper.u.x.array.copy())
        stepper.attempt(step)
        return self._estimator.error(step, stepper.u.x.array, shorter)

    def _shrinkage(self, misses: list[tuple[float, float]]) -> float:
        """By what to multiply the step, given the (width, error/tolerance) of those that missed."""
        width, excess = misses[-1]
        if self._estimator.age:
            return max(0.1, (_AIM / excess) ** (1 / (self._estimator.points - 1)))
        # A first step errs like τ^σ, and σ may be as small as the order.
        power = 1.0
        if len(misses) > 1 and misses[-2][0] > width:
            power = math.log(misses[-2][1] / excess) / math.log(misses[-2][0] / width)
        return max(1e-6, (0.5 / excess) ** (1 / min(max(power, 0.05), 2.0)))

    def _set_back(self, step: Step, factor: float, cause: str) -> None:
        self.rejected += 1
        self._width, self._setback_step = factor * step.width, step.n
        if self._t > self._setback_time + _PROGRESS * (self._t - self._asked.start):
            self._setbacks, self._setback_time = 0, self._t
        self._setbacks += 1
        if self._setbacks > _SETBACKS_IN_ONE_PLACE or step.width <= self._shortest:
            raise self._stuck(step, cause)

    def _stuck(self, step: Step, cause: str) -> SolverError:
        return SolverError(
            f"adaptive steps cannot get past t = {self._t:.9g}, even with a step of "
            f"{step.width:.2g}: {cause}{self._traits.suspects}"
        )

    def fingerprint(self) -> Fingerprint:
        """See `StepController.fingerprint`."""
        grid = self._asked
        return {
            "time": repr((grid.start, grid.end, "adaptive")),
            "time.tolerance": repr(grid.tolerance),
            "time.outputs": digest(repr(grid.outputs).encode()),
        }

    def snapshot(self) -> Snapshot:
        """See `StepController.snapshot`."""
        counts = [self._levels, self._steps, self.rejected, self._setbacks, self._setback_step]
        state = nested("estimator", self._estimator.snapshot())
        state |= nested("companion", self._companion.snapshot()) | self._passes.snapshot()
        times = [self._t, self._earliest, self._width, self._setback_time]
        return state | {"times": times, "counts": counts}

    def restore(self, snapshot: Snapshot, stepper: Snapshot) -> None:
        """See `StepController.restore`."""
        self._estimator.restore(section("estimator", snapshot))
        self._t, self._earliest, self._width, self._setback_time = map(float, snapshot["times"])
        counts = map(int, snapshot["counts"])
        self._levels, self._steps, self.rejected, self._setbacks, self._setback_step = counts
        if "settings" in snapshot:
            self._passes.restore(snapshot)
            self._apply_settings()
            self._companion.restore(section("companion", snapshot))
        else:
            # Release 0.1.0 kept no second run, so one sets out from here.
            self._companion.stepper.restore(deepcopy(stepper))
            self._companion.restore_counts(self._steps)

    def extend(self, earlier: TimeGrid) -> None:
        """See `StepController.extend`. The present time must be among the stops."""
        self._passes.extend()
        if self._passes.settings.guessed:
            self._estimator.expect(self._guess)
        # Data often jump just where the earlier run ended, and it could not see that.
        stop = self._breakpoints[bisect_right(self._breakpoint_times, self._t) - 1]
        if stop.first is not None and self._estimator.age:
            self._restart(stop.first, self._width)
