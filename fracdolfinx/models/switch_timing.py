"""Noticing that a fixed grid lengthens, shortens or misses a pulse in the data."""

import warnings

import numpy as np

from fracdolfinx.models.breakpoints import Timetable
from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.temporal.grid import TimeGrid

# The share by which the time between two switches may be off.
_TOLERATED = 0.02


def warn_if_mistimed(timetable: Timetable, grid: TimeGrid, scheme: Scheme, inside: bool) -> None:
    """A switch acts from the first stage that has the new data, for that stage's share of the step.

    If steps take the data `inside`, a switch on a level may be spelt any way.
    """
    if timetable.pulses:
        t = timetable.pulses[0]
        width = grid.widths[max(0, int(np.searchsorted(grid.points, t)) - 1)]
        warnings.warn(
            f"the data have a pulse at t = {t:.4g} that is narrower than the step of {width:.3g} "
            "there, which misses or overrates it; take more steps, or adaptive ones",
            stacklevel=2,
        )
    for jumps in timetable.jumps:
        last_old = jumps + 4 * np.spacing(np.abs(jumps)) * inside
        level = np.searchsorted(grid.points, last_old, side="right") - 1
        acts, widths = grid.points[level], grid.widths[np.minimum(level, grid.steps - 1)]
        passed = np.searchsorted(scheme.nodes[:-1], (jumps - acts) / widths)
        acts = acts + widths * np.cumsum([0, *scheme.shares])[passed]
        meant, seen = (np.concatenate([[grid.start], t, [grid.end]]) for t in (jumps, acts))
        spans = np.diff(meant)
        # A span of a few floats only separates two spellings of one instant.
        real = spans > 64 * np.spacing(max(abs(grid.start), abs(grid.end)))
        wrong = real & (np.abs(np.diff(seen) - spans) > _TOLERATED * spans)
        if wrong.any():
            i = int(wrong.argmax())
            warnings.warn(
                f"the data switch in time, and on this grid the span from t = {meant[i]:g} to "
                f"{meant[i + 1]:g} lasts {seen[i + 1] - seen[i]:g}, because a step takes the data "
                f"at its {'end' if scheme.stages == 1 else 'stages'}. Put each switch on a time "
                "level and write it as t <= T or t > T; or take more steps, or adaptive ones",
                stacklevel=2,
            )
            return
