"""What the characteristics bring in through the ends of a line."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fracdolfinx.core.arrays import Array

#: At each of some times, the inflow's values at the two ends, shape (times, 2). Collective.
Inlets = Callable[[Sequence[float]], Array]

# The data are sampled so often while the water passes a cell, within these bounds for a step.
_PER_CELL, _FEWEST, _MOST = 4, 4, 1024


def sample_times(start: float, end: float, depth: float) -> list[float]:
    """The middles of equal parts of a step, in which the water enters `depth` cells."""
    count = min(max(math.ceil(_PER_CELL * depth - 1e-6), _FEWEST), _MOST)
    return (start + (end - start) * (np.arange(count) + 0.5) / count).tolist()


def inflow_load(feet: Array, depth: float, speeds: Array, values: Array) -> Array:
    """∫ c(x*) φ_i dx* over the feet x* < 0, where the water waited that enters during the step.

    Args:
        feet: Of some neighbouring nodes, increasing, in cells from the inlet.
        depth: How far upstream the foot of the inlet lies.
        speeds, values: The inward velocity and c at the `sample_times`.
    """
    entered = np.cumsum(np.append(0.0, np.maximum(speeds, 0.0) + 1e-300))
    entered *= depth / entered[-1]
    ends = np.unique(np.append(-entered, feet).clip(feet[0], max(min(feet[-1], 0.0), feet[0])))
    middles = (ends[1:] + ends[:-1]) / 2
    parts = (np.searchsorted(entered, -middles) - 1).clip(0, len(values) - 1)
    cells = (np.searchsorted(feet, middles) - 1).clip(0, len(feet) - 2)
    masses, shares = values[parts] * np.diff(ends), (middles - feet[cells]) / np.diff(feet)[cells]
    weights = np.append(masses * (1 - shares), masses * shares)
    return np.bincount(np.append(cells, cells + 1), weights, len(feet)).astype(float)
