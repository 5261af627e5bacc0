"""The error that adaptive steps have accumulated, measured by a second run beside the first.

No test of single steps knows how an equation magnifies old errors. Two runs whose steps differ
by a factor of two do: for a scheme of order p, the finer errs by their distance over 2^p − 1.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.grid import Step

# A start that no step resolves is taken this much longer here, which shows whether it matters
# later. The runs are compared once that step is a small part of the past.
_LONGER_START, _FORGOTTEN = 1e30, 1e9
# Likewise it takes the data no sooner after a jump than this many floats.
_LATER_DATA = 1e4
# A step this much shorter than the last may have met a jump, which must not be moved back.
_ABRUPT = 0.25
# A high order shows in full only on short steps, so no greater gain is counted on.
_SUREST_RATIO = 4.0
# Algebraic fields are compared after steps of this share of the past, and this many from a jump.
_CALM, _SETTLED = 1e-5, 4.0


class Companion:
    """Follows a run with steps twice as long, or half as long. Every method is collective.

    Args:
        stepper: Its own stepper, at the start.
        estimator: The run's, for the fields and the scheme's order.
        unknown: The values of a Function that both steppers work in, if there is one.
        algebraic: Measures the fields without a time derivative, if there are any.

    Attributes:
        halves: It takes half steps. That costs four times as much, but the estimate is sharper, and
            it holds even if the caller changes the data between levels.
    """

    def __init__(
        self,
        stepper: Stepper,
        estimator: Estimator,
        unknown: Array | None = None,
        algebraic: Estimator | None = None,
    ) -> None:
        self.stepper, self._estimator = stepper, estimator
        self._measures = [estimator] if algebraic is None else [estimator, algebraic]
        self.halves, self._unknown = False, unknown
        self._ratio = 2 ** (estimator.points - max(estimator.order, 0.5))
        self._ratio = self._ratio if estimator.points <= 3 else _SUREST_RATIO
        self.restore_counts(0)

    def restore_counts(self, steps: int) -> None:
        """Compare afresh, with a stepper that has taken so many steps."""
        self._steps, self._start_width = steps, 0.0
        self._waiting: Step | None = None
        self._distances = self._sizes = np.zeros(sum(len(m.sizes) for m in self._measures))

    @property
    def error(self) -> float:
        """The run's greatest error so far, as a share of the greatest |u| of its field."""
        share = (self._ratio if self.halves else 1) / (self._ratio - 1)
        return share * float(np.max(self._distances / (self._sizes + 1e-300), initial=0))

    def follow(self, step: Step, run: Stepper, earliest: float, closes: bool, shown: bool) -> None:
        """Learn that the run has accepted a step.

        Args:
            step: The step.
            run: The run's stepper.
            earliest: The start, or the first time after the latest jump of the data.
            closes: It ends at a jump or at the end, so it cannot be joined to the next.
            shown: It ends at a level. The error between levels is of no concern.
        """
        if step.jump:
            self._start_width = _LONGER_START * step.width
        earliest += _LATER_DATA * math.ulp(earliest)
        if not closes:
            step = step._replace(t=max(step.t, earliest))
        step = step._replace(earliest=earliest)
        try:
            with self._turn():
                level = self._catch_up(step, earliest, closes)
        except SolverError:
            # What has built up so far is on record, and the comparison starts again from here.
            self.stepper.restore(deepcopy(run.snapshot()))
            self._steps, self._waiting = step.n, None
            return
        values = run.u.x.array
        if level and shown and step.before >= _FORGOTTEN * self._start_width:
            # A constraint force may hold an impulse soon after the start or a jump.
            calm = step.width > _CALM * step.before and self._estimator.age > _SETTLED * step.width
            found = []
            for measure in self._measures:
                size, distance = measure.norms(values, values - self.stepper.u.x.array)
                counts = calm or measure is self._estimator
                found.append(counts * np.array([size, measure.above_noise(distance)]))
            self._sizes, self._distances = np.maximum(
                [self._sizes, self._distances], np.hstack(found)
            )

    def _catch_up(self, step: Step, earliest: float, closes: bool) -> bool:
        """Whether this run has reached the end of the step too."""
        waiting, self._waiting = self._waiting, None
        if self._start_width and not self._steps:
            whole = _joined(waiting, step) if waiting else step
            if whole.width < self._start_width and not closes:
                self._waiting = whole
                return False
            self._take(whole)
        elif self.halves:
            self._take_halves(step, earliest)
        elif waiting and step.width >= _ABRUPT * waiting.width:
            try:
                self._take(_joined(waiting, step))
            except SolverError:
                self._take(waiting)
                self._take(step)
        else:
            if waiting:
                self._take(waiting)
            if not closes:
                self._waiting = step
                return False
            self._take(step)
        return True

    def _take_halves(self, step: Step, earliest: float) -> None:
        for half in step.divided(2):
            self._take(half._replace(t=min(step.t, max(half.t, earliest))))

    def _take(self, step: Step) -> None:
        self.stepper.attempt(step._replace(n=self._steps + 1))
        self.stepper.accept()
        self._steps += 1

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Lend the shared unknown to this run's stepper."""
        if self._unknown is None:
            yield
            return
        lent = self._unknown.copy()
        self._unknown[:] = self.stepper.u.x.array
        try:
            yield
        finally:
            self._unknown[:] = lent

    def snapshot(self) -> Snapshot:
        """The state between two of the run's steps."""
        return nested("stepper", self.stepper.snapshot()) | {
            "counts": [self._steps, self._start_width],
            "waiting": list(self._waiting or ())[:-1],
            "norms": np.concatenate([self._distances, self._sizes]).tolist(),
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""
        self.stepper.restore(section("stepper", snapshot))
        self._steps, self._start_width = int(snapshot["counts"][0]), float(snapshot["counts"][1])
        self._waiting = None
        if len(waiting := snapshot["waiting"]):
            n, t, before, width, jump, *earliest = map(float, waiting)
            self._waiting = Step(
                int(n), t, before, width, bool(jump), max(earliest, default=-math.inf)
            )
        self._distances, self._sizes = np.array(snapshot["norms"]).reshape(2, -1)


def _joined(first: Step, second: Step) -> Step:
    return first._replace(t=second.t, width=first.width + second.width)
