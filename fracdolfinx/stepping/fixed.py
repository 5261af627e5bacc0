"""The steps of a fixed grid."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.core.hashes import Fingerprint
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.extension import SAME_LEVEL
from fracdolfinx.temporal.grid import Step, TimeGrid

# What is left of a step after an earlier end joins the next step, if it is below this share.
_SLIVER = 0.25


class FixedController:
    """The `StepController` of a fixed grid. It cuts each step into `substeps` parts.

    Attributes:
        surplus: By how much the steps' numbers exceed the grid's, since an extended run took its
            first steps on another grid.
    """

    error = None

    def __init__(self, grid: TimeGrid, substeps: Callable[[Step], int] | None = None) -> None:
        self.grid, self.rejected, self._done, self._substeps = grid, 0, 0, substeps
        self.surplus = 0
        self._joining: Step | None = None

    @property
    def finished(self) -> bool:
        """See `StepController.finished`."""
        return self._done == self.grid.steps

    def advance(self, stepper: Stepper) -> Step:
        """See `StepController.advance`."""
        step, self._joining = self._joining or self.grid.step(self._done + 1), None
        if self.surplus:
            step = step._replace(n=step.n + self.surplus)
        count = self._substeps(step) if self._substeps else 1
        for part in step.divided(count) if count > 1 else (step,):
            stepper.attempt(part)
            stepper.accept()
        self._done += 1
        return step

    def conclude(self, stepper: Stepper) -> bool:
        """See `StepController.conclude`."""
        return True

    def close(self) -> None:
        """See `StepController.close`."""

    def fingerprint(self) -> Fingerprint:
        """See `StepController.fingerprint`."""
        grid = self.grid
        shape = float(np.cos(np.arange(grid.steps)) @ np.log(grid.widths))
        scale = float(np.abs(np.log(grid.widths)).sum() + 1)
        return {"time": repr((grid.start, grid.end, grid.steps)), "time grid": [shape, scale]}

    def snapshot(self) -> Snapshot:
        """See `StepController.snapshot`."""
        return {"done": self._done} | ({"surplus": self.surplus} if self.surplus else {})

    def restore(self, snapshot: Snapshot, stepper: Snapshot) -> None:
        """See `StepController.restore`."""
        self._done, self.surplus = int(snapshot["done"]), int(snapshot.get("surplus", 0))

    def extend(self, earlier: TimeGrid) -> None:
        """See `StepController.extend`. The next step leads to a level of the present grid."""
        grid, taken, now = self.grid, self._done + self.surplus, earlier.elapsed.item(self._done)
        done = int(np.searchsorted(grid.elapsed, now * (1 + SAME_LEVEL), side="right")) - 1
        if now - grid.elapsed[done] > SAME_LEVEL * now:
            if done + 1 < grid.steps and grid.elapsed[done + 1] - now < _SLIVER * grid.widths[done]:
                done += 1
            width = grid.elapsed.item(done + 1) - now
            self._joining = grid.step(done + 1)._replace(before=now, width=width)
        self._done, self.surplus = done, taken - done
