"""The exact history of a kernel that is a single exponential."""

import math

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Slopes, Workload, sampled
from fracdolfinx.history.loops import absorb, legendre_gains
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.kernels import Exponential


class OneMode(Engine):
    """Keeps H = ∫ e^{−λ (t − s)} u′(s) ds."""

    is_exact = True

    def __init__(self, size: int, workload: Workload) -> None:
        assert isinstance(workload.kernel, Exponential)
        self._rate, self._mode = workload.kernel.tempering, np.zeros((1, size))

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """One."""
        return 1

    def push(self, width: float, slopes: Slopes) -> None:
        """See `Engine.push`."""
        decays, gains = legendre_gains(np.array([self._rate * width]), len(slopes))
        absorb(self._mode, decays, gains, np.asarray(slopes))

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        return self._rate * math.exp(-self._rate * lag) * sampled(self._mode[0], sampler)

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        return {"mode": self._mode}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._mode = np.array(snapshot["mode"], order="C")
