"""Fast divide and conquer for L1 on a uniform grid (Jia, Wang, Zheng 2023).

A Taylor expansion about a central order γ̄ separates the L1 weight of lag k into
Σ_s c^s(γ) d_k^s, with c^s = (γ̄ − γ)^s / (s! Γ(2 − γ) τ^γ) and
d_k^s = (k + 1)^{1−γ̄} ln^s(k + 1) − k^{1−γ̄} ln^s k. The sums Z_s = Σ_k d_{n−k}^s increment_k do
not depend on the order, and are Toeplitz products.

The engine measures lags in units of √N steps in place of one. That halves the largest logarithm,
and so saves a third of the terms.
"""

import math

import numpy as np
from scipy import fft
from scipy.linalg.blas import dgemm
from scipy.special import factorial

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.history.engine import Engine, Sampler, Slopes, Workload, sampled
from fracdolfinx.history.loops import taylor_sum
from fracdolfinx.temporal.derivatives import Mixture, Order
from fracdolfinx.temporal.kernels import Kernel
from fracdolfinx.temporal.weights import newest_mean_weight

_LEAF = 16
_DENSE_UP_TO = 192
_WINDOWS = 8
_VALUES_AT_ONCE = 2**17


def expansion_terms(orders: tuple[float, float], steps: int, tolerance: float) -> int:
    """S + 1, such that every weight's relative error is below the tolerance.

    The weights vanish at order 1, so above 0.95 the error is relative to the size they have there.
    """
    reach = (orders[1] - orders[0]) / 2
    x = reach * math.log(max(steps, 2)) / 2
    terms, power = 1, 1.0
    while power * (x / terms + reach / max(1 - orders[1], 0.05)) * math.exp(x) > tolerance:
        power *= x / terms
        terms += 1
    return terms


def order_factors(order: Array, centre: float, width: float, terms: int) -> Array:
    """c^s for s = 0 ... terms − 1, along a new first axis."""
    s = np.arange(terms)[:, None]
    return (centre - order) ** s / factorial(s) * newest_mean_weight(order, width)


def lag_factors(centre: float, terms: int, lags: int, unit: float = 1.0) -> Array:
    """d_k^s for k = 0 ... lags − 1, shape (terms, lags). Lag 0 is not history, and is 0.

    With lags in a `unit` of several steps, they go with the c^s of a step that long.
    """
    s = np.arange(terms)[:, None]
    factors = np.zeros((terms, max(lags, _LEAF)))
    near = np.arange(1.0, _LEAF + 1) / unit
    factors[:, 1:_LEAF] = unit * np.diff(near ** (1 - centre) * np.log(near) ** s)
    # Further out the difference cancels, so its derivative is integrated instead.
    for node, weight in zip(*np.polynomial.legendre.leggauss(7), strict=True):
        log = np.log((np.arange(_LEAF, lags) + (1 + node) / 2) / unit)
        slope = np.exp(-centre * log) * ((1 - centre) * log**s + s * log ** np.maximum(s - 1, 0))
        factors[:, _LEAF:] += weight / 2 * slope
    return factors[:, :lags]


def window_length(steps: int) -> int:
    """How many steps ahead the sums Z_s are kept."""
    return max(_LEAF, 2 ** math.ceil(math.log2(steps / _WINDOWS)))


class DivideAndConquer(Engine):
    """Each finished half of a block of steps adds its share of Z_s to the other half at once.

    The recursion stops at an eighth of the run, so the stored sums take about as much memory as
    the increments; above that, the whole past is applied to one window at a time.
    The expansion is redone if an order leaves the expected range.
    """

    needs_equal_steps = needs_l1 = True

    def __init__(self, size: int, workload: Workload) -> None:
        self._tolerance, steps = workload.tolerance, workload.grid.steps
        self._increments = np.zeros((steps, size))
        self._count = 0
        self._sums: Array | None = None
        self._window, self._unit = window_length(steps), math.sqrt(steps)
        self._expand(workload.orders)

    @staticmethod
    def obstacle(kernel: Kernel) -> str:
        """The expansion is that of a plain power."""
        return kernel.peculiarity

    @staticmethod
    def values_per_unknown(workload: Workload) -> int:
        """The increments, and a window of sums for each term of the expansion."""
        steps = workload.grid.steps
        terms = expansion_terms(workload.orders, steps, workload.tolerance)
        return steps + terms * window_length(steps)

    def push(self, width: float, slopes: Slopes) -> None:
        """See `Engine.push`."""
        self._increments[self._count] = slopes[0]
        self._count += 1
        self._sums = None
        if self._count % _LEAF == 0:
            self._spread(self._count)

    def history(self, order: Order, lag: float, sampler: Sampler | None) -> Array:
        """See `Engine.history`."""
        orders = order.orders if isinstance(order, Mixture) else np.atleast_1d(order)
        low, high = self._orders
        least, greatest = orders.min(initial=low), orders.max(initial=high)
        if least < low or greatest > high:
            self._expand((max(0.0, least - 0.02), min(1.0, greatest + 0.02)))
        sums, centre = self._present_sums(), sum(self._orders) / 2
        width = lag * self._unit
        if not isinstance(order, np.ndarray):
            shares = order.shares if isinstance(order, Mixture) else np.ones(1)
            return sampled(order_factors(orders, centre, width, len(sums)) @ shares @ sums, sampler)
        out = newest_mean_weight(order, width)
        for points, chunk in [(slice(None), None)] if sampler is None else sampler.chunks():
            out[points] *= taylor_sum(sampled(sums, chunk), centre - order[points])
        return out

    def _present_sums(self) -> Array:
        if self._sums is None:
            n, recent = self._count, self._count % _LEAF
            self._sums = self._ahead[n % self._window]
            _add_product(
                self._leaf[:, _LEAF - recent :], self._increments[n - recent : n], self._sums
            )
        return self._sums

    def _expand(self, orders: tuple[float, float]) -> None:
        steps, size = self._increments.shape
        terms = expansion_terms(orders, steps, self._tolerance)
        self._orders = orders
        self._lags = lag_factors(sum(orders) / 2, terms, steps + _LEAF + 1, self._unit)
        self._leaf = np.ascontiguousarray(self._lags[:, _LEAF:0:-1])
        self._ahead = np.zeros((self._window, terms, size))
        self._sums = None
        opened = self._count - self._count % self._window
        for done in range(max(opened, _LEAF), self._count + 1, _LEAF):
            self._spread(done)

    def _spread(self, done: int) -> None:
        """Add the block of increments that ends at `done` to the sums of the steps after it."""
        offset = done % self._window
        half = done & -done if offset else self._window
        past = self._increments[done - half if offset else 0 : done]
        ahead = self._ahead[offset : offset + min(half, len(self._increments) - done)]
        if not ahead.size:
            return
        if not offset:
            ahead[:] = 0.0
        if len(ahead) * len(past) <= _DENSE_UP_TO * (len(ahead) + len(past)):
            self._dense_product(past, ahead)
        else:
            self._fft_product(past, ahead)

    def _dense_product(self, past: Array, ahead: Array) -> None:
        lags = np.arange(len(ahead))[:, None] + np.arange(len(past), 0, -1)
        toeplitz = self._lags[:, lags].transpose(1, 0, 2).reshape(-1, len(past))
        _add_product(toeplitz, past, ahead.reshape(len(toeplitz), -1))

    def _fft_product(self, past: Array, ahead: Array) -> None:
        first, last = len(past), len(past) + len(ahead)
        length = fft.next_fast_len(last, real=True)
        symbols = fft.rfft(self._lags[:, :last], length)
        block = max(1, _VALUES_AT_ONCE // length)
        for lo in range(0, past.shape[1], block):
            spectrum = fft.rfft(past[:, lo : lo + block].T, length)
            for s, symbol in enumerate(symbols):
                ahead[:, s, lo : lo + block] += fft.irfft(spectrum * symbol, length)[
                    :, first:last
                ].T

    def snapshot(self) -> Snapshot:
        """See `Engine.snapshot`."""
        return {"increments": self._increments[: self._count]}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Engine.restore`."""
        self._count = len(snapshot["increments"])
        self._increments[: self._count] = snapshot["increments"]
        self._expand(self._orders)


def _add_product(left: Array, right: Array, out: Array) -> None:
    """out += left @ right without a temporary. Transposed, a C array is the one BLAS expects."""
    if right.size:
        dgemm(1.0, right.T, left.T, beta=1.0, c=out.T, overwrite_c=True)
