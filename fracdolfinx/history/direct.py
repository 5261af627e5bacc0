"""The plain sum over all earlier steps: O(N²) work, and the reference for the other engines."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Sampler, sampled, with_rows
from fracdolfinx.temporal.derivatives import Mixture, Order
from fracdolfinx.temporal.weights import bend_weight, mean_weight

_WEIGHTS_AT_ONCE = 2**15


class DirectSum:
    """history = Σ_k mean_weight_k increment_k + bend_weight_k bend_k."""

    def __init__(self, size: int, steps: int, tempering: float = 0.0) -> None:
        self._tempering = tempering
        self._count = 0
        self._widths = np.zeros(steps)
        self._increments = np.zeros((steps, size))
        self._bends: Array | None = None

    def push(self, width: float, increment: Array, bend: Array | None) -> None:
        """See `Engine.push`."""
        k = self._count
        self._widths = with_rows(self._widths, k + 1, k)
        self._increments = with_rows(self._increments, k + 1, k)
        self._widths[k], self._increments[k] = width, increment
        if self._bends is not None:
            self._bends = with_rows(self._bends, k + 1, k)
        if bend is not None:
            if self._bends is None:
                self._bends = np.zeros(self._increments.shape)
            self._bends[k] = bend
        self._count += 1

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        total = self._sum(mean_weight, self._increments, order, lag, sampler)
        if self._bends is not None:
            total += self._sum(bend_weight, self._bends, order, lag, sampler)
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
            return sampled(weight(orders, near, widths, self._tempering) @ shares @ rows, sampler)
        total = np.zeros(len(order))
        block = max(8, _WEIGHTS_AT_ONCE // max(1, len(order)))
        for first in range(0, self._count, block):
            k = slice(first, first + block)
            weights = weight(order, near[k], widths[k], self._tempering)
            total += np.einsum("kp,kp->p", weights, sampled(rows[k], sampler))
        return total

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        count = self._count
        state = {"widths": self._widths[:count], "increments": self._increments[:count]}
        return state if self._bends is None else state | {"bends": self._bends[:count]}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._count, self._bends = 0, None
        bends = snapshot.get("bends", [None] * len(snapshot["widths"]))
        for interval in zip(snapshot["widths"], snapshot["increments"], bends, strict=True):
            self.push(*interval)
