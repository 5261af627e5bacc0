"""Time levels that are left to the solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracdolfinx.errors import InputError, brief, require_number
from fracdolfinx.temporal.grid import TimeGrid, require_span

TOLERANCES = (1e-10, 1e-1)
MAX_OUTPUTS = 10**6
_NOMINAL_STEPS = 256


@dataclass(frozen=True, kw_only=True)
class AdaptiveGrid:
    """Steps chosen during the run to keep the error in time near a tolerance.

    Attributes:
        start: t_0.
        end: The last time.
        tolerance: The error allowed in u, as a share of the greatest |u| so far.
        outputs: Times that are to be levels, exactly. They are sorted, and repeats are dropped.
    """

    start: float = 0.0
    end: float
    tolerance: float
    outputs: Sequence[float] = ()

    def __post_init__(self) -> None:
        require_span(self.start, self.end)
        tolerance = require_number("time.tolerance", self.tolerance, *TOLERANCES)
        given = self.outputs.tolist() if isinstance(self.outputs, np.ndarray) else self.outputs
        if isinstance(given, str | bytes) or not isinstance(given, Sequence):
            raise InputError(f"time.outputs must be a list of times, not {brief(self.outputs)}")
        if len(given) > MAX_OUTPUTS:
            raise InputError(f"time.outputs has {len(given)} times; the limit is {MAX_OUTPUTS}")
        start, end = float(self.start), float(self.end)
        times = {require_number("a time in time.outputs", t, start, end) for t in given}
        checked = {"start": start, "end": end, "tolerance": tolerance, "outputs": (*sorted(times),)}
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def nominal(self) -> TimeGrid:
        """A uniform grid with the same ends, on which a model is checked before the run."""
        return TimeGrid.uniform(self.end, _NOMINAL_STEPS, self.start)
