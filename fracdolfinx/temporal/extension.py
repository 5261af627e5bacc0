"""The grids of a run that goes on past its first end."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from fracdolfinx.temporal.grid import AdaptiveGrid, AutoGradedGrid, Grid, TimeGrid

# Two elapsed times that differ by this share are one level.
SAME_LEVEL = 1e-12


class Saved(NamedTuple):
    """What a checkpoint says of its run's extent.

    Attributes:
        start, end, steps: Of its grid. Adaptive steps have no count.
        t: The time that it has reached.
        counts: The numbers of steps that were asked for before it was extended.
        rows: The length of each time series among the inputs.
    """

    start: float
    end: float
    steps: int | None
    t: float
    counts: Sequence[int]
    rows: Mapping[str, int]


def until_saved_end(grid: Grid, saved: Saved) -> Grid | None:
    """The grid that the saved run had, if `grid` is one of its kind with a later end."""
    if grid.start != saved.start or not saved.start < saved.end < grid.end:
        return None
    if isinstance(grid, AdaptiveGrid):
        return None if saved.steps else replace(grid, end=saved.end, outputs=())
    if not saved.steps:
        return None
    if isinstance(grid, AutoGradedGrid):
        return AutoGradedGrid(saved.start, saved.end, saved.steps)
    if grid.spacing is not None:
        return grid.spacing.grid(saved.start, saved.end, saved.steps)
    points = grid.points[: saved.steps + 1].copy()
    if abs(points[-1] - saved.end) > SAME_LEVEL * (saved.end - saved.start):
        return None
    points[-1] = saved.end
    return TimeGrid(points, elapsed=grid.elapsed[: len(points)])


def at_saved_pace(grid: Grid, saved: Saved) -> Grid:
    """If only the end was moved, the grid with as many more steps as keep them as they were."""
    if isinstance(grid, AdaptiveGrid) or not saved.steps:
        return grid
    if grid.steps not in (saved.steps, *saved.counts):
        return grid
    if grid.start != saved.start or not saved.start < saved.end <= grid.end:
        return grid
    stretch = (grid.end - grid.start) / (saved.end - saved.start)
    if isinstance(grid, AutoGradedGrid):
        return replace(grid, steps=saved.steps, stretch=stretch)
    if grid.spacing is None or (stretch == 1 and grid.steps == saved.steps):
        return grid
    return grid.spacing.grid(grid.start, grid.end, grid.spacing.steps_for(saved.steps, stretch))
