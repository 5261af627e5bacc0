"""History from exponential sums: any grid, O(log N) work and memory per step and unknown."""

import math

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Slopes, Workload, sampled, with_rows
from fracdolfinx.history.loops import absorb, legendre_gains, mode_weights, recurrence, sweep
from fracdolfinx.temporal.derivatives import Mixture, Order
from fracdolfinx.temporal.exponentials import Exponentials

# The entry of a snapshot with the longest lag that its modes serve. Release 0.1.0 wrote none.
SPAN = "span"
_NONE = np.empty(0)
_ONE = np.ones(1)
# The pass that sums the modes can add an interval with this many slopes on its way.
_FUSED_SLOPES = 2


class ExponentialModes(Engine):
    """Keeps H_j = ∫ e^{−λ_j (t − s)} u′(s) ds for each rate λ_j.

    A mode so fast that it forgets all but the last interval is not kept: it is rebuilt from that
    interval if the steps shrink. So the engine need not know the grid in advance. Nor need it know
    the end: the modes of a shorter run are converted when they are restored.
    """

    def __init__(self, size: int, workload: Workload) -> None:
        self._sum = _exponentials(workload)
        self._needed = span = self._sum.span
        self._modes, self._size = np.zeros((0, size)), size
        self._rates = _NONE
        self._live, self._counted = 0, (0.0, 0)
        # The last interval waits for the next question, so that one pass serves both.
        self._waiting = False
        self._width = span
        self._slopes: Slopes = (np.zeros(size),)

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """One for each mode."""
        grid = workload.grid
        return _exponentials(workload).unit.count(grid.widths.min() / grid.elapsed[-1])

    def push(self, width: float, slopes: Slopes) -> None:
        """See `Engine.push`."""
        if self._waiting or self._count(width) > self._live:
            self._catch_up(width)
        self._waiting = True
        self._width, self._slopes = width, slopes

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        table = self._sum.unit.table
        if not isinstance(order, np.ndarray):
            orders, shares = order if isinstance(order, Mixture) else (np.array([order]), _ONE)
            factors = self._factors(lag)
            factors[:, 3] *= mode_weights(orders, shares, table, self._sum.span, len(factors))
            return sampled(self._sweep(factors, _NONE, np.empty(self._size)), sampler)
        out = order * -math.log(self._sum.span)
        np.exp(out, out=out)
        if sampler is None:
            return self._sweep(self._factors(lag), order, out)
        if self._waiting or self._count(lag) > self._live:
            self._catch_up(lag)
        factors = self._factors(lag)
        for points, chunk in sampler.chunks():
            # The gains are zero now, so any finite array can stand for the interval.
            modes, here = chunk(self._modes[: len(factors)]), order[points]
            sweep(modes, factors, here, here, here, table, out[points])
        return out

    def _count(self, lag: float) -> int:
        shortest = lag if lag < self._width else self._width
        if shortest != self._counted[0]:
            self._counted = (shortest, self._sum.count(shortest))
        return self._counted[1]

    def _factors(self, lag: float) -> Array:
        count = self._count(lag)
        if count > len(self._modes):
            self._modes = with_rows(self._modes, count, spare=2)
            self._rates = self._sum.rates(len(self._modes))
        first, rates = 0 if self._waiting else self._live, self._rates[:count]
        if len(self._slopes) > _FUSED_SLOPES and first < count:
            self._absorb(first, count)
            first = count
        return recurrence(rates, self._width, len(self._slopes) > 1, first, self._live, lag)

    def _absorb(self, first: int, count: int) -> None:
        """Add the last interval to these modes in a pass of its own."""
        decays, gains = legendre_gains(self._rates[first:count] * self._width, len(self._slopes))
        decays[max(0, self._live - first) :] = 0.0
        absorb(self._modes[first:count], decays, gains, np.asarray(self._slopes))

    def _catch_up(self, lag: float) -> None:
        self._sweep(self._factors(lag), _NONE, np.empty(self._size))

    def _sweep(self, factors: Array, order: Array, out: Array) -> Array:
        increment, quadratic = self._slopes[0], self._slopes[min(1, len(self._slopes) - 1)]
        sweep(self._modes, factors, increment, quadratic, order, self._sum.unit.table, out)
        self._live = len(factors) if self._waiting else max(len(factors), self._live)
        self._waiting = False
        return out

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        padding = [np.zeros(self._size)] * (_FUSED_SLOPES - len(self._slopes))
        return {
            "modes": self._modes[: self._live],
            "interval": np.array([*self._slopes, *padding]),
            "width": self._width,
            "waiting": self._waiting,
            SPAN: self._sum.span,
        }

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._modes = np.ascontiguousarray(snapshot["modes"])
        span = float(snapshot.get(SPAN, self._needed)) if len(self._modes) else self._needed
        self._sum = self._sum._replace(span=span)
        if span < self._needed * (1 - 1e-12):
            self._sum, self._modes = self._sum.lengthened(self._needed, self._modes)
        self._live, self._counted = len(self._modes), (0.0, 0)
        if self._live:
            self._rates = self._sum.rates(self._live)
        self._slopes = np.ascontiguousarray(snapshot["interval"])
        self._width, self._waiting = float(snapshot["width"]), bool(snapshot["waiting"])


def _exponentials(workload: Workload) -> Exponentials:
    kernel, grid = workload.kernel, workload.grid
    return kernel.exponentials(workload.tolerance, kernel.length(grid.start, grid.elapsed[-1]))
