"""The plain sum over all earlier steps: O(N²) work, and the reference for the other engines."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Workload, sampled, with_rows
from fracdolfinx.temporal.derivatives import Mixture, Order

_WEIGHTS_AT_ONCE = 2**15


class DirectSum(Engine):
    """history = Σ_k mean_weight_k increment_k + quadratic_weight_k quadratic_k."""

    is_exact = True

    def __init__(self, size: int, workload: Workload) -> None:
        self._kernel, steps = workload.kernel, workload.grid.steps
        self._count = 0
        self._widths = np.zeros(steps)
        self._increments = np.zeros((steps, size))
        self._quadratics: Array | None = None

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """Every coefficient of every step."""
        return workload.degree * workload.grid.steps

    def push(self, width: float, increment: Array, quadratic: Array | None) -> None:
        """See `Engine.push`."""
        k = self._count
        self._widths = with_rows(self._widths, k + 1, k)
        self._increments = with_rows(self._increments, k + 1, k)
        self._widths[k], self._increments[k] = width, increment
        if self._quadratics is not None:
            self._quadratics = with_rows(self._quadratics, k + 1, k)
        if quadratic is not None:
            if self._quadratics is None:
                self._quadratics = np.zeros(self._increments.shape)
            self._quadratics[k] = quadratic
        self._count += 1

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        total = self._sum(self._kernel.mean_moment, self._increments, order, lag, sampler)
        if self._quadratics is not None:
            total += self._sum(self._kernel.quadratic_moment, self._quadratics, order, lag, sampler)
        return total

    def _sum(
        self,
        weight: Callable[..., Array],
        rows: Array,
        order: Order,
        lag: float,
        sampler: Sampler | None,
    ) -> Array:
        rows, widths = rows[: self._count], self._widths[: self._count, None]
        near = np.full_like(widths, lag)
        near[:-1] += np.cumsum(widths[:0:-1], axis=0)[::-1]
        if not isinstance(order, np.ndarray):
            orders, shares = order if isinstance(order, Mixture) else (order, np.ones(1))
            return sampled(weight(orders, near, widths) @ shares @ rows, sampler)
        total = np.zeros(len(order))
        block = max(8, _WEIGHTS_AT_ONCE // max(1, len(order)))
        for first in range(0, self._count, block):
            k = slice(first, first + block)
            weights = weight(order, near[k], widths[k])
            total += np.einsum("kp,kp->p", weights, sampled(rows[k], sampler))
        return total

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        count = self._count
        state = {"widths": self._widths[:count], "increments": self._increments[:count]}
        return state if self._quadratics is None else state | {"bends": self._quadratics[:count]}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._count, self._quadratics = 0, None
        quadratics = snapshot.get("bends", [None] * len(snapshot["widths"]))
        for interval in zip(snapshot["widths"], snapshot["increments"], quadratics, strict=True):
            self.push(*interval)
