"""The plain sum over all earlier steps: O(N²) work, and the reference for the other engines."""

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Slopes, Workload, sampled, with_rows
from fracdolfinx.temporal.derivatives import Mixture, Order

_WEIGHTS_AT_ONCE = 2**15


class DirectSum(Engine):
    """history = Σ_n Σ_k moment_k(interval n) × slope_k(interval n)."""

    is_exact = True

    def __init__(self, size: int, workload: Workload) -> None:
        self._kernel, steps = workload.kernel, workload.grid.steps
        self._count = 0
        self._widths = np.zeros(steps)
        self._slopes = [np.zeros((steps, size))]

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """Every coefficient of every step."""
        return workload.degree * workload.grid.steps

    def push(self, width: float, slopes: Slopes) -> None:
        """See `Engine.push`."""
        n = self._count
        self._widths = with_rows(self._widths, n + 1, n)
        self._widths[n] = width
        self._slopes = [with_rows(rows, n + 1, n) for rows in self._slopes]
        self._slopes += [np.zeros(self._slopes[0].shape) for _ in slopes[len(self._slopes) :]]
        for k, rows in enumerate(self._slopes):
            rows[n] = slopes[k] if k < len(slopes) else 0.0
        self._count += 1

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        slopes, widths = self._taken(), self._widths[: self._count, None]
        near = np.full_like(widths, lag)
        near[:-1] += np.cumsum(widths[:0:-1], axis=0)[::-1]
        if not isinstance(order, np.ndarray):
            orders, shares = order if isinstance(order, Mixture) else (order, np.ones(1))
            moments = self._kernel.moments(orders, near, widths, len(slopes))
            parts = [moment @ shares @ rows for moment, rows in zip(moments, slopes, strict=True)]
            return sampled(np.sum(parts, axis=0), sampler)
        total = np.zeros(len(order))
        block = max(8, _WEIGHTS_AT_ONCE // max(1, len(order)))
        for first in range(0, self._count, block):
            n = slice(first, first + block)
            moments = self._kernel.moments(order, near[n], widths[n], len(slopes))
            for moment, rows in zip(moments, slopes, strict=True):
                total += np.einsum("kp,kp->p", moment, sampled(rows[n], sampler))
        return total

    def _taken(self) -> list[Array]:
        return [rows[: self._count] for rows in self._slopes]

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        slopes = {_key(k): rows for k, rows in enumerate(self._taken())}
        return {"widths": self._widths[: self._count]} | slopes

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._widths = np.array(snapshot["widths"], dtype=float)
        self._slopes = [np.array(snapshot[_key(k)]) for k in range(len(snapshot) - 1)]
        self._count = len(self._widths)


def _key(degree: int) -> str:
    """What checkpoints call these slopes."""
    return ("increments", "bends")[degree] if degree < 2 else f"slopes{degree}"
