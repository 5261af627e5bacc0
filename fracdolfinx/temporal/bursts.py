"""Short bursts of change in a field of which only values at some points and times are known."""

from typing import NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array

# A burst bends a point's values this many times more than they usually bend.
_UNUSUAL = 30.0
# Rounding, as a share of a point's values, and of the greatest anywhere.
_LOCAL_NOISE, _NOISE = 1e-10, 1e-14


class Burst(NamedTuple):
    """A pulse or a jump.

    Attributes:
        sample: The time at which it is sharpest.
        point: Where it is sharpest.
        general: Most points that ever burst do so now, unlike those that a front passes in turn.
    """

    sample: int
    point: int
    general: bool


def find_bursts(values: Array, most: int) -> list[Burst]:
    """The `most` strongest, from values with a row for each of some evenly spaced times.

    Each point is judged by itself, so that a small or local burst shows beside a large trend.
    """
    bends = np.abs(np.diff(values, 2, axis=0))
    sizes = np.abs(values[:: max(1, len(values) // 64)]).max(axis=0)
    usual = np.median(bends[:: max(1, len(bends) // 61)], axis=0)
    bends *= bends > _UNUSUAL * usual + _LOCAL_NOISE * sizes + _NOISE * sizes.max()
    sharpest, ever = bends.max(axis=1), np.count_nonzero(bends.max(axis=0))
    ends = np.flatnonzero(np.diff(sharpest > 0, prepend=False, append=False)).reshape(-1, 2)
    rows = [int(first + sharpest[first:last].argmax()) for first, last in ends]
    # One at the very start is the usual singularity there.
    rows = sorted((row for row in rows if row), key=lambda row: -sharpest[row])[:most]
    return [
        Burst(row + 1, int(bends[row].argmax()), bool(2 * np.count_nonzero(bends[row]) > ever))
        for row in sorted(rows)
    ]
