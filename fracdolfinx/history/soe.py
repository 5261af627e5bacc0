"""History from exponential sums: any grid, O(log N) work and memory per step and unknown."""

import math

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Workload, sampled, with_rows
from fracdolfinx.history.loops import mode_weights, recurrence, sweep
from fracdolfinx.temporal.derivatives import Mixture, Order
from fracdolfinx.temporal.exponentials import Exponentials

_NONE = np.empty(0)
_ONE = np.ones(1)


class ExponentialModes(Engine):
    """Keeps H_j = ∫ e^{−λ_j (t − s)} u′(s) ds for each rate λ_j.

    A mode so fast that it forgets all but the last interval is not kept: it is rebuilt from that
    interval if the steps shrink. So the engine need not know the grid in advance.
    """

    def __init__(self, size: int, workload: Workload) -> None:
        self._sum = _exponentials(workload)
        self._span = span = self._sum.span
        self._modes = np.zeros((0, size))
        self._rates = _NONE
        self._live, self._counted = 0, (0.0, 0)
        # The last interval waits for the next question, so that one pass serves both.
        self._waiting = False
        self._width = span
        self._increment = np.zeros(size)
        self._quadratic = _NONE

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """One for each mode."""
        grid = workload.grid
        return _exponentials(workload).unit.count(grid.widths.min() / grid.elapsed[-1])

    def push(self, width: float, increment: Array, quadratic: Array | None) -> None:
        """See `Engine.push`."""
        if self._waiting or self._count(width) > self._live:
            self._catch_up(width)
        self._waiting = True
        self._width, self._increment = width, increment
        self._quadratic = _NONE if quadratic is None else quadratic

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        table = self._sum.unit.table
        if not isinstance(order, np.ndarray):
            orders, shares = order if isinstance(order, Mixture) else (np.array([order]), _ONE)
            factors = self._factors(lag)
            factors[:, 3] *= mode_weights(orders, shares, table, self._span, len(factors))
            return sampled(self._sweep(factors, _NONE, np.empty_like(self._increment)), sampler)
        out = order * -math.log(self._span)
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
        first, curved = 0 if self._waiting else self._live, len(self._quadratic) > 0
        return recurrence(self._rates[:count], self._width, curved, first, self._live, lag)

    def _catch_up(self, lag: float) -> None:
        self._sweep(self._factors(lag), _NONE, np.empty_like(self._increment))

    def _sweep(self, factors: Array, order: Array, out: Array) -> Array:
        quadratic = self._quadratic if len(self._quadratic) else self._increment
        sweep(self._modes, factors, self._increment, quadratic, order, self._sum.unit.table, out)
        self._live = len(factors) if self._waiting else max(len(factors), self._live)
        self._waiting = False
        return out

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        quadratic = self._quadratic if len(self._quadratic) else np.zeros_like(self._increment)
        return {
            "modes": self._modes[: self._live],
            "interval": np.array([self._increment, quadratic]),
            "width": self._width,
            "waiting": self._waiting,
        }

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._modes = np.ascontiguousarray(snapshot["modes"])
        self._live = len(self._modes)
        if self._live:
            self._rates = self._sum.rates(self._live)
        self._increment, self._quadratic = np.ascontiguousarray(snapshot["interval"])
        self._width, self._waiting = float(snapshot["width"]), bool(snapshot["waiting"])


def _exponentials(workload: Workload) -> Exponentials:
    kernel, grid = workload.kernel, workload.grid
    return kernel.exponentials(workload.tolerance, kernel.length(grid.start, grid.elapsed[-1]))
