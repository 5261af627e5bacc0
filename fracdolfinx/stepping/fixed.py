"""The steps of a fixed grid."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.core.hashes import Fingerprint
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.grid import Step, TimeGrid


class FixedController:
    """The `StepController` of a fixed grid. It cuts each step into `substeps` parts."""

    error = None

    def __init__(self, grid: TimeGrid, substeps: Callable[[Step], int] | None = None) -> None:
        self.grid, self.rejected, self._done, self._substeps = grid, 0, 0, substeps

    @property
    def finished(self) -> bool:
        """See `StepController.finished`."""
        return self._done == self.grid.steps

    def advance(self, stepper: Stepper) -> Step:
        """See `StepController.advance`."""
        step = self.grid.step(self._done + 1)
        count = self._substeps(step) if self._substeps else 1
        for part in step.divided(count) if count > 1 else (step,):
            stepper.attempt(part)
            stepper.accept()
        self._done = step.n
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
        return {"done": self._done}

    def restore(self, snapshot: Snapshot, stepper: Snapshot) -> None:
        """See `StepController.restore`."""
        self._done = int(snapshot["done"])
