"""Numbers that a logger writes in place of a reading, told from readings by how they behave.

A reading, however large, is led up to by its neighbours. A sentinel lies far from all readings,
comes and goes in one step, and is the same number each time. Digits such as 9999 or 32767 add to
the evidence, but are neither needed nor enough.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array

# Significant digits: one digit repeated, a run of nines, or the end of an integer type's range.
_CODE = re.compile(r"(\d)\1{2,}|\d?9{3,}\d{0,2}|99|3276[78]|6553[56]|2147484|4294967")
_MOST_SUSPECTS = 30


class Suspect(NamedTuple):
    """A value that does not behave like a reading.

    Attributes:
        first: Where it first occurs.
        sure: Whether it would be reckless to fit it.
    """

    first: int
    sure: bool


def suspects(series: Array) -> Iterator[Suspect]:
    """The likely sentinels among finite values that are in the order of time."""
    distinct = np.unique(series)
    # Two sentinels would hide each other, so all that look like codes are set aside at once.
    codes = [value for value in distinct[np.abs(distinct) >= 9].tolist() if _is_code(value)]
    codes = sorted(codes, key=abs)[-_MOST_SUSPECTS:]
    plain = ~np.isin(series, codes)
    if len(distinct) > len(codes):
        ends = np.unique(series[plain])
        codes += {*ends[:2].tolist(), *ends[-2:].tolist()}
    centre = np.median(series[plain]) if plain.any() else 0.0
    readings = np.ones(len(series), bool)
    for value in sorted(codes, key=lambda value: -abs(value - centre)):
        here = series == value
        others = (plain if _is_code(value) else readings) & ~here
        if (sure := _judge(series, value, here, others)) is not None:
            readings &= ~here
            plain &= ~here
            yield Suspect(int(here.argmax()), sure)


def _is_code(value: float) -> bool:
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return abs(value) >= 9 and bool(_CODE.fullmatch(digits))


def _judge(
    series: Array, value: float, here: NDArray[np.bool_], others: NDArray[np.bool_]
) -> bool | None:
    """True for a sentinel, False for a value to doubt, and None for a reading."""
    rest, code = series[others], _is_code(value)
    size = np.abs(rest).max(initial=0)
    if not size:
        # With nothing to compare it with, only the customary nines speak against it.
        return True if code and (value < 0 or value >= 999) and "99" in f"{value}" else None
    span, gap = np.ptp(rest), max(rest.min() - value, value - rest.max(), 0)
    # Each run of the value lies before this entry of `rest`.
    runs = np.unique(np.cumsum(others)[here])
    inside = bool(runs[0] > 0 and runs[-1] < len(rest))
    abrupt = len(rest) > 2 and _abruptness(rest, value, runs) > 5
    opposed = bool((rest * np.sign(value)).max() < 0.1 * size) and value != 0
    peak = len(runs) == 1 and not opposed and _has_shoulder(rest, value, int(runs[0]))
    if code and gap > 10 * size:
        return None if peak and gap < 100 * size and abs(value) < 9999 else True
    if code and abrupt and not (peak and gap < 10 * size) and gap > 3 * span:
        return True
    if len(rest) < 2 or not span:
        return None
    if gap > 10 * size and (opposed or (abs(value) >= 1e20 and gap > 1e9 * size)):
        return True
    if value == 0:
        # Zeros before an arrival and after a pulse are readings; a dropout breaks a steady level.
        return False if runs[0] and abrupt and gap > (5 if inside else 200) * span else None
    if len(runs) > 1 and abrupt and gap > 3 * span and len(np.unique(rest)) > 2:
        return bool(gap > 10 * size)
    if gap > 100 * span and not peak and (inside or gap > 100 * size):
        # A lone spike that is written to the same decimals as the readings may well be one.
        measured = _decimals(value) >= max(1, np.median([*map(_decimals, rest[:100].tolist())]))
        return None if measured and gap < 2000 * span else False
    # −1 or −99 among readings that keep to the other sign.
    alone = opposed and (rest * np.sign(value)).max() < 0.02 * abs(value)
    whole = value == round(value) and np.mean(rest == np.round(rest)) < 0.5
    if alone and (code or (whole and (len(runs) > 1 or _turns(rest, value, runs)))):
        return False
    return False if code and inside and _abruptness(rest, value, runs) > 30 and not peak else None


def _neighbours(rest: Array, runs: NDArray[np.intp]) -> Array:
    """The two readings before and the two after each run, shape (runs, 4)."""
    return rest[np.clip(runs[:, None] + np.arange(-2, 2), 0, len(rest) - 1)]


def _abruptness(rest: Array, value: float, runs: NDArray[np.intp]) -> float:
    """The jump to the value, over the longest step among the readings around it."""
    around = _neighbours(rest, runs)
    # Readings that repeat, as rounded ones do, do not make every jump abrupt.
    pace = np.maximum(np.abs(np.diff(around)).max(axis=1), np.abs(np.diff(rest)).mean())
    with np.errstate(all="ignore"):
        return float(np.median(np.abs(around[:, 1:3] - value).min(axis=1) / pace))


def _turns(rest: Array, value: float, runs: NDArray[np.intp]) -> bool:
    """Whether the jump to the value is well over the step that the readings take there."""
    around, run = _neighbours(rest, runs)[0], min(max(runs[0], 1), len(rest) - 1)
    return bool(np.abs(around[1:3] - value).min() > 2 * abs(rest[run] - rest[run - 1]))


def _decimals(value: float) -> int:
    return len(np.format_float_positional(value, precision=12).partition(".")[2])


def _has_shoulder(rest: Array, value: float, run: int) -> bool:
    """Whether the readings rise towards the value steeply enough for it to be their peak."""
    heights = rest - rest.min() if value > np.median(rest) else rest.max() - rest
    sides = [heights[:run][::-1][:2], heights[run : run + 2]]
    near, *far = max(sides, key=lambda side: side[0] if len(side) else -1).tolist()
    if not near or near < heights.max() / 2:
        return False
    growth = near / max(far[0], near / 100) if far else 1.0
    return bool(abs(value - np.median(rest)) / near < 100 * growth**3 and growth > 1)
