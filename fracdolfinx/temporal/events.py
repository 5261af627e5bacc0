"""Finding where a function of time jumps or peaks, so that no step passes over it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError

Signal = Callable[[Array], Array]

SAMPLES = 4096
MAX_JUMPS = 10**5
# Times this many floats apart are one instant: t > 0.3 and an output at 0.1 + 0.2, say.
_SAME_INSTANT = 16
_SEARCHES, _SINGULAR = 3, 1e-9


class Breakpoint(NamedTuple):
    """A time on which a step must end.

    Attributes:
        t: The time of the level.
        last: Where the data jump, the last time with their old values; otherwise t.
        first: Where the data jump, the first time with their new values; otherwise None.
    """

    t: float
    last: float
    first: float | None = None


class Events:
    """Collects the jumps and the peaks of signals between two times.

    Attributes:
        times: Where signals are sampled: evenly, more densely near the start, and at all finds.
        jumps: Pairs of neighbouring floats between which a signal jumps.
        peaks: Times of maxima and minima, each with its signal.
        knots: The times at which a series jumps or bends.
        even: The evenly spaced among the times.
    """

    def __init__(self, start: float, end: float, samples: int = SAMPLES) -> None:
        self.start, self.end = start, end
        shares = np.concatenate([np.linspace(0, 1, samples + 1), np.geomspace(1e-12, 0.01, 400)])
        times = np.minimum(start + (end - start) * shares, end)
        self.times, self.even = np.unique(times), times[: samples + 1]
        self.jumps: set[tuple[float, float]] = set()
        self.peaks: dict[float, Signal] = {}
        self.knots: Array = np.empty(0)

    def add_knots(self, knots: Array, jumps: Array) -> None:
        """Add a series' knots, and the last time before each of its jumps."""
        self.knots = np.union1d(self.knots, knots[(knots > self.start) & (knots < self.end)])
        self.look_at(knots)
        jumps = jumps[(jumps >= self.start) & (jumps < self.end)]
        self._add_jumps(jumps, np.nextafter(jumps, np.inf))

    def look_at(self, times: Array) -> None:
        """Sample later signals at these times too."""
        self.times = np.union1d(self.times, times[(times > self.start) & (times < self.end)])

    def look_at_zeros(self, signal: Signal) -> None:
        """Sample later signals where this one changes its sign."""
        t, signs = self.times, np.sign(signal(self.times))
        crossing = signs[:-1] * signs[1:] < 0
        ends = t[:-1][crossing], t[1:][crossing]
        self.look_at(self._narrow(lambda times: np.sign(signal(times)), *ends, share=0.0)[0])

    def add_switch(self, signal: Signal) -> None:
        """Find the jumps of a signal that is constant between them."""
        while True:
            t, values = self.times, np.nan_to_num(signal(self.times))
            changes = values[1:] != values[:-1]
            pairs = zip(t[:-1][changes].tolist(), t[1:][changes].tolist(), strict=True)
            if not (new := [pair for pair in pairs if pair not in self.jumps]):
                return
            low, high = np.transpose(new)
            self._add_jumps(*self._narrow(signal, low, high, share=0.0))

    def add_signal(self, signal: Signal) -> None:
        """Find the jumps and the peaks of a signal of which only values are known."""
        t, values = self.times, np.nan_to_num(signal(self.times))
        rises = _rises(values)
        slopes = np.pad(np.abs(rises) / np.diff(t), 1, constant_values=np.inf)
        steep = slopes[1:-1] > 3 * np.minimum(slopes[:-2], slopes[2:])
        self.jumps_between(signal, t[:-1][steep], t[1:][steep])
        self.peaks |= dict.fromkeys(self.summits(signal, t, values).tolist(), signal)

    def jumps_between(self, signal: Signal, low: Array, high: Array) -> list[float]:
        """Add the jumps in these intervals, and return the last time before each.

        What is left on both sides of one is searched again, since a smaller one may lie there.
        """
        found: list[float] = []
        for _ in range(_SEARCHES if len(low) else 0):
            moves = _rises(np.nan_to_num([signal(low), signal(high)]).T)[:, 0] != 0
            low, high = low[moves], high[moves]
            before, after = self._narrow(signal, low, high, share=0.25)
            if found:
                # Beside a singularity, every float is a jump.
                known = np.array([-np.inf, *found, np.inf])
                i = np.searchsorted(known, before)
                gap = np.minimum(known[i] - before, before - known[i - 1])
                apart = gap > _SINGULAR * (self.end - self.start)
                before, after = before[apart], after[apart]
            if not len(before):
                break
            self._add_jumps(before, after)
            found = sorted([*found, *before.tolist()])
            home = np.searchsorted(low, before, side="right") - 1
            low, high = np.ravel([low[home], after], "F"), np.ravel([before, high[home]], "F")
        return found

    def summits(self, signal: Signal, t: Array, values: Array) -> Array:
        """The maxima and minima that these samples bracket, apart from those beside a jump."""
        rises = _rises(values)
        moving = np.flatnonzero(rises)
        turns = np.flatnonzero(np.diff(np.sign(rises[moving])))
        before, after = moving[turns], moving[turns + 1] + 1
        jumps = np.sort([low for low, _ in self.jumps])
        smooth = np.searchsorted(jumps, t[before]) == np.searchsorted(jumps, t[after])
        before, after = before[smooth], after[smooth]
        low, best, high, sign = t[before], t[before + 1], t[after], np.sign(rises[before])
        height = sign * values[before + 1]
        for _ in range(40 if len(best) else 0):
            left = best - low > high - best
            trial = best + 0.4 * (np.where(left, low, high) - best)
            value = sign * signal(trial)
            better = value > height
            bound = np.where(better, best, trial)
            low, high = np.where(left != better, bound, low), np.where(left == better, bound, high)
            best, height = np.where(better, trial, best), np.where(better, value, height)
        return best

    def _narrow(self, signal: Signal, low: Array, high: Array, share: float) -> tuple[Array, Array]:
        """Bisect towards the greater change, keeping the intervals that retain `share` of it."""
        if not len(low):
            return low, high
        state = np.array([low, high, np.nan_to_num(signal(low)), np.nan_to_num(signal(high))])
        state = np.vstack([state, share * np.abs(state[3] - state[2])])
        for _ in range(120):
            low, high, below, above, least = state
            middle = low + (high - low) / 2
            if not (inside := (low < middle) & (middle < high)).any():
                break
            value = np.nan_to_num(signal(middle))
            left = inside & (np.abs(value - below) >= np.abs(above - value))
            right = inside & ~left
            high[left], above[left] = middle[left], value[left]
            low[right], below[right] = middle[right], value[right]
            state = state[:, np.abs(above - below) >= least]
        return state[0], state[1]

    def _add_jumps(self, low: Array, high: Array) -> None:
        self.jumps.update(zip(low.tolist(), high.tolist(), strict=True))
        self.look_at(np.concatenate([low, high]))
        if len(self.jumps) > MAX_JUMPS:
            raise InputError(
                f"the data jump more than {MAX_JUMPS} times, which is too often for adaptive steps"
            )

    def stops(self, outputs: Sequence[float]) -> list[Breakpoint]:
        """The start, the outputs, the knots, the jumps, the peaks and the end, in order."""
        wanted = np.unique([self.start, *outputs, self.end])
        # A knot that is only another spelling of an instant would leave a sliver of a step.
        knots, near = self.knots, _SAME_INSTANT * np.spacing(np.abs(self.knots))
        alone = np.searchsorted(wanted, knots - near) == np.searchsorted(wanted, knots + near)
        wanted = np.union1d(wanted, knots[alone & (np.diff(knots, prepend=-np.inf) > near)])
        stops = {t: Breakpoint(t, t) for t in wanted.tolist()}
        latest = self.start
        for low, high in sorted(self.jumps):
            slack = max(_SAME_INSTANT * np.spacing(abs(low)), 1e-30 * (self.end - self.start))
            i = np.searchsorted(wanted, low - slack)
            nearby = [t for t in (latest, *wanted[i : i + 1].tolist()) if abs(t - low) <= slack]
            latest = nearby[0] if nearby else low
            if low == 0:
                # Floats crowd at zero, so bisection ends long before the next one.
                high = math.ulp(0.0)
            stops[latest] = Breakpoint(
                latest, min(low, stops.get(latest, Breakpoint(low, low)).last), high
            )
        taken, latest = np.sort(list(stops)), self.start
        for t in sorted(self.peaks):
            i = np.searchsorted(taken, t)
            distance = np.abs([*taken[max(i - 1, 0) : i + 1] - t, latest - t]).min()
            if distance > 1e-9 * (t - self.start):
                stops[t], latest = Breakpoint(t, t), t
        return sorted(stops.values())


def _rises(values: Array) -> Array:
    """The differences, with those that may be rounding set to zero."""
    rises = np.diff(values)
    return np.where(np.abs(rises) > 1e-10 * np.abs(values[..., 1:]), rises, 0.0)
