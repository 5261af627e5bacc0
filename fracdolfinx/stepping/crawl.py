"""Noticing that adaptive steps have shrunk for good, and naming the term that may be the cause."""

from collections import deque

from fracdolfinx.temporal.grid import MAX_STEPS


class _Window:
    """Totals over a number of steps."""

    def __init__(self, length: int) -> None:
        self.length, self._steps, self._time, self._count = length, 0, 0.0, 0

    def add(self, width: float, count: int = 0) -> tuple[float, float] | None:
        """When the window is full, its mean step and its count per step."""
        self._steps, self._time = self._steps + 1, self._time + width
        self._count += count
        if self._steps < self.length:
            return None
        means = self._time / self.length, self._count / self.length
        self._steps, self._time, self._count = 0, 0.0, 0
        return means


class CrawlWatch:
    """Short steps are normal at a start or in a pulse, where they pass and keep changing length.

    In a crawl they keep failing, or keep one length at which the end is out of reach.
    """

    # The steps in a window, the share of them that is retried, and the steps left at that pace.
    _FAILING, _MISSING = (100, 0.15, 1e5), (1000, 0.2, 1e6)
    _LEVEL_WINDOW, _LEVEL_SPREAD = 3000, 1.02

    def __init__(self, end: float) -> None:
        self._end = end
        self._failures, self._misses = _Window(self._FAILING[0]), _Window(self._MISSING[0])
        self._pace, self._paces = _Window(self._LEVEL_WINDOW), deque[float](maxlen=3)

    def verdict(self, t: float, age: float, width: float, failures: int, misses: int) -> str:
        """Why the run should stop after this step, or nothing.

        Args:
            t: The time reached.
            age: The time since the start, or since the data last jumped.
            width: The step.
            failures, misses: Its earlier attempts that had no solution, or too large an error.
        """
        left = self._end - t
        for window, count, (length, share, most), cause in (
            (self._failures, failures, self._FAILING, "longer ones keep failing to solve"),
            (self._misses, misses, self._MISSING, "u keeps changing abruptly"),
        ):
            if means := window.add(width, count):
                pace, retried = means
                if retried >= share and left > most * pace and 2 * length * pace < age:
                    return f"{cause}, and {left / pace:.1g} such steps remain"
        if means := self._pace.add(width):
            self._paces.append(means[0])
            level = len(self._paces) == 3 and max(self._paces) < self._LEVEL_SPREAD * min(
                self._paces
            )
            if level and left > MAX_STEPS * means[0]:
                return (
                    f"{left / means[0]:.1g} such steps remain, and the limit is {MAX_STEPS:.0g}; "
                    "raise time.tolerance, or look for data that oscillate"
                )
        return ""
