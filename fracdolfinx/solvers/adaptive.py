"""Steps chosen during the run."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from fracdolfinx.errors import InputError, SolverError
from fracdolfinx.history.engine import Snapshot, nested, section
from fracdolfinx.solvers.estimator import Estimator
from fracdolfinx.solvers.identity import digest
from fracdolfinx.solvers.method import Method
from fracdolfinx.solvers.stepper import Identity, Stepper
from fracdolfinx.temporal.adaptive import AdaptiveGrid
from fracdolfinx.temporal.derivatives import Derivative
from fracdolfinx.temporal.events import Stop
from fracdolfinx.temporal.grid import Step

# As shares of the run.
_FIRST, _LONGEST, _SHORTEST, _PROGRESS = 1e-6, 1 / 8, 1e-60, 1e-9
# Variable-step BDF2 is stable below 1 + √2.
_GROWTH = 2.0
_AIM = 0.8
_SMALLEST_DEFECT = 1e-14
_UNRESOLVED = "the error does not fall with the step; the solution may blow up there"
_FAILURES_IN_A_ROW, _SETBACKS_IN_ONE_PLACE = 10, 400


def require_adaptable(method: Method, terms: Sequence[Derivative]) -> None:
    """Refuse the methods that cannot change their step, or whose error the estimate misses."""
    printed = any(getattr(term, "l1_weights", "") == "printed" for term in terms)
    obstacles = {
        "history 'fdac', which needs equal steps; use 'soe'": method.history == "fdac",
        "scheme 'l2-1sigma'; use 'l2', which has the same order": method.scheme == "l2-1sigma",
        "advection 'ellam', whose error grows as steps shrink": method.advection == "ellam",
        "the printed Hadamard weights; use l1_weights 'logarithmic'": printed,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f"adaptive steps (time.tolerance) do not support {obstacle}")


class AdaptivePacer:
    """The `Pacer` that keeps the estimated error below the tolerance.

    After a jump at t > 0, the first steps may be shorter than the spacing of floats near t. The
    memory works with their widths, so they are taken all the same, but they are not levels.
    """

    def __init__(self, grid: AdaptiveGrid, stops: list[Stop], estimator: Estimator) -> None:
        self.grid, self.rejected = grid.nominal, 0
        self._asked, self._stops, self._estimator = grid, stops, estimator
        self._stop_times = [stop.t for stop in stops]
        self._span = grid.end - grid.start
        self._t, self._levels, self._steps = grid.start, 0, 0
        self._hidden = 0.0
        self._earliest = stops[0].first or grid.start
        self._width = _FIRST * self._span
        self._setbacks, self._setback_time, self._setback_step = 0, grid.start, 0
        points, order = estimator.points, estimator.order
        if grid.tolerance < (least := _SMALLEST_DEFECT ** (1 - order / points)):
            advice = "; scheme 'l2' goes further" if points == 2 else ""
            raise InputError(
                f"time.tolerance is {grid.tolerance:g}, but rounding limits this scheme to "
                f"{least:.2g} on this equation{advice}"
            )

    @property
    def finished(self) -> bool:
        """See `Pacer.finished`."""
        return self._t == self._asked.end

    @property
    def needs_rehearsal(self) -> bool:
        """Whether a field starts at zero, and so does not tell what its errors are relative to."""
        return not self._estimator.sizes.all()

    def rehearse(self, stepper: Stepper) -> None:
        """Learn the size of the fields from a few long steps. The stepper is spent afterwards."""
        start, estimator = self._asked.start, self._estimator
        stops = {t: Stop(t, t) for t in np.linspace(start, self._asked.end, 17).tolist()}
        for earlier, stop in zip(self._stops, self._stops[1:-1], strict=False):
            # One long step onto the top of a narrow pulse would overrate it.
            if stop.first is None and stop.t not in self._asked.outputs:
                leads = stop.t - (stop.t - earlier.t) / 6.0 ** np.arange(1, 9)
                stops |= {t: Stop(t, t) for t in leads[: 200 // len(self._stops)].tolist()}
        outputs = set(self._asked.outputs)
        stops |= {s.t: s for s in self._stops if s.first is not None or s.t not in outputs}
        ahead = sorted((stop for stop in stops.values() if stop.t > start), reverse=True)
        t, n, failures, sizes = start, 1, 0, estimator.sizes
        while ahead and failures < 30:
            try:
                stepper.attempt(Step(n, ahead[-1].last, t - start, ahead[-1].t - t))
            except SolverError:
                failures, middle = failures + 1, t + (ahead[-1].t - t) / 4
                ahead += [Stop(middle, middle)] * (middle > t)
                continue
            stepper.accept()
            t, n = ahead.pop().t, n + 1
            sizes = np.maximum(sizes, estimator.norms(stepper.u.x.array)[0])
        estimator.expect(sizes)

    def advance(self, stepper: Stepper) -> Step:
        """See `Pacer.advance`."""
        t = self._t
        while self._t == t:
            self._take_step(stepper)
        self._levels += 1
        return Step(self._levels, self._t, t - self._asked.start, self._t - t)

    def _take_step(self, stepper: Stepper) -> None:
        estimator, stop = self._estimator, self._stops[bisect_right(self._stop_times, self._t)]
        failures, misses = 0, []
        while True:
            step, level = self._propose(stop)
            try:
                excess = self._attempt(stepper, step) / self._asked.tolerance
            except SolverError as error:
                failures += 1
                cause = str(error).partition(": ")[2] or str(error)
                if failures == _FAILURES_IN_A_ROW or step.width <= self._shortest:
                    raise self._stuck(step, cause) from None
                self._set_back(step, 0.5 ** (1 + failures), cause)
                continue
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
        limit = _GROWTH if estimator.age and not (failures or misses) else 1.0
        self._width = step.width * min(limit, max(growth, 0.5))
        estimator.accept(step, stepper.u.x.array)
        self._steps = step.n
        self._hidden = self._hidden + step.width if level == self._t else 0.0
        self._t = level
        if level == stop.t and stop.first is not None:
            estimator.restart()
            # Far shorter than the last step, so that `l2` does not bend through the kink.
            fresh = 0.1 * math.sqrt(self._asked.tolerance) * step.width
            self._earliest, self._width = stop.first, min(fresh, _FIRST * self._span)
        elif growth < 1 and step.width < 1e-13 * estimator.age and step.n > self._setback_step + 9:
            raise self._stuck(step, "the solution seems to blow up")

    @property
    def _shortest(self) -> float:
        return _SHORTEST * self._span

    def _propose(self, stop: Stop) -> tuple[Step, float]:
        """The next step, and the level that it reaches: the present one if it is too short."""
        t, hidden = self._t, self._hidden
        width = min(max(self._width, self._shortest), _LONGEST * self._span)
        remaining = stop.t - t - hidden
        if width >= remaining:
            level, width = stop.t, remaining
        else:
            # Two equal steps to the stop, rather than a long one and a sliver.
            width = min(width, remaining / 2)
            level = t + (hidden + width)
            if width < max(16 * math.ulp(t), 1e3 * self._shortest) and level < stop.t:
                level = t
            else:
                width = level - t - hidden
        time = min(
            max(t + (hidden + width), self._earliest, math.nextafter(t, math.inf)), stop.last
        )
        before = t - self._asked.start + hidden
        return Step(self._steps + 1, stop.last if level == stop.t else time, before, width), level

    def _attempt(self, stepper: Stepper, step: Step) -> float:
        """Solve the step and estimate its error."""
        shorter = None
        if not self._estimator.age:
            soonest = max(self._earliest, math.nextafter(self._t, math.inf))
            time = min(step.t, max(step.t - 0.75 * step.width, soonest))
            stepper.attempt(step._replace(t=time, width=step.width / 4))
            shorter = stepper.u.x.array.copy()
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
            f"{step.width:.2g}: {cause}"
        )

    def identity(self) -> Identity:
        """See `Pacer.identity`."""
        grid = self._asked
        return {
            "time": repr((grid.start, grid.end, "adaptive")),
            "time.tolerance": repr(grid.tolerance),
            "time.outputs": digest(repr(grid.outputs).encode()),
        }

    def snapshot(self) -> Snapshot:
        """See `Pacer.snapshot`."""
        return nested("estimator", self._estimator.snapshot()) | {
            "times": [self._t, self._earliest, self._width, self._setback_time],
            "counts": [
                self._levels,
                self._steps,
                self.rejected,
                self._setbacks,
                self._setback_step,
            ],
        }

    def restore(self, snapshot: Snapshot) -> None:
        """See `Pacer.restore`."""
        self._estimator.restore(section("estimator", snapshot))
        self._t, self._earliest, self._width, self._setback_time = map(float, snapshot["times"])
        counts = map(int, snapshot["counts"])
        self._levels, self._steps, self.rejected, self._setbacks, self._setback_step = counts
