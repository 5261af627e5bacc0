"""Time levels that follow the switches of each trial, so that a switch's time can be fitted."""

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.models.breakpoints import Model, find_timetable
from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.temporal.grid import TimeGrid

# Of the time since the start: switches closer than this are two spellings of one.
_SAME = 1e-10
# A switch moves by up to this share of the step beside it before other levels move too.
_PLAY = 0.5
# Of a step. After so short a one, a two-step formula starts afresh.
_RESTART = 1e-3


def find_switches(model: Model, grid: TimeGrid, until: float) -> Array:
    """The last time before each jump of the data between the start and `until`. Collective."""
    times = np.unique(np.concatenate([[], *find_timetable(model, grid).jumps]))
    slack = _SAME * (times - grid.start) + 64 * np.spacing(np.abs(times))
    apart = np.diff(times, prepend=grid.start) > np.maximum(slack, 1e-30 * grid.elapsed[-1])
    return times[apart & (times + slack < min(until, grid.end))]


class MovingLevels:
    """A grid with a level on each switch, which stays on it as the switch moves.

    Each span between switches keeps its number of steps, so the levels, and with them the misfit,
    change continuously. A small move changes only the two steps beside the switch.

    Args:
        grid: The levels to start from. The nearest to each switch gives way to it.
        switches: As from `find_switches`.
    """

    def __init__(self, grid: TimeGrid, switches: Array) -> None:
        self._grid, levels = grid, grid.elapsed
        self._ends = ends = self._span_ends(switches)
        nearest = np.interp(ends, levels, np.arange(len(levels))).round().astype(int)
        self._inner = np.setdiff1d(np.delete(levels, nearest), ends)
        self._span = np.searchsorted(ends, self._inner) - 1
        every = np.union1d(self._inner, ends)
        steps, at = np.pad(np.diff(every), 1), np.searchsorted(every, ends)
        self._before, self._after = _PLAY * steps[at], _PLAY * steps[at + 1]

    def _span_ends(self, switches: Array) -> Array:
        return np.concatenate([[0], switches - self._grid.start, self._grid.elapsed[-1:]])

    def suits(self, switches: Array, stretch: float) -> bool:
        """Whether the steps for these switches are as first laid out, to within this share."""
        if len(ends := self._span_ends(switches)) != len(self._ends):
            return False
        near = np.abs(ends - self._ends) <= np.minimum(self._before, self._after)
        return bool(near.all() or np.allclose(np.diff(ends), np.diff(self._ends), stretch, 0))

    def at(self, switches: Array, scheme: Scheme) -> TimeGrid:
        """The grid of a trial."""
        ends, old, span = self._span_ends(switches), self._ends, self._span
        if len(ends) != len(old):
            return MovingLevels(self._grid, switches).at(switches, scheme)
        low = (ends - np.clip(ends - old, -self._after, self._after))[span]
        high = (ends - np.clip(ends - old, -self._before, self._before))[span + 1]
        inner = low + (self._inner - old[span]) * ((high - low) / np.diff(old)[span])
        elapsed = np.union1d(inner[(ends[span] < inner) & (inner < ends[span + 1])], ends)
        if scheme.stages == 1 and scheme.degree > 1:
            # A parabola through levels on both sides of a switch would delay it by half a step.
            following = elapsed[np.searchsorted(elapsed, ends[1:-1]) + 1]
            elapsed = np.union1d(elapsed, ends[1:-1] + _RESTART * (following - ends[1:-1]))
        # Rounding must not carry a level past a switch.
        exact = np.concatenate([[self._grid.start], switches, [self._grid.end]])
        points = np.minimum(self._grid.start + elapsed, exact[np.searchsorted(ends, elapsed)])
        points[np.searchsorted(elapsed, ends)] = exact
        return TimeGrid(points, elapsed=elapsed)
