"""The fractional derivative of a known function of time, for all orders at once.

With T the time since the start, s = lag/T, G(s) = g(T − sT) − g(0) and
K(s) = s^{−γ} e^{−λTs} / Γ(1 − γ), one integration by parts gives

    T^γ D^γ g = −∫₀^δ K G′ ds + K(δ) G(δ) − ∫_δ^1 (γ/s + λT) K G ds.

The first integral takes product integration, which is exact in γ up to γ = 1. The second takes
the tanh-sinh rule, which a power of t at the start does not disturb. The sum is an entire
function of γ, so a short Chebyshev series carries it to the order at every point.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import expit, poch, rgamma

from fracdolfinx.coefficients.expressions import AXES, OPERATIONS, Expression
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.temporal.derivatives import Derivative, Hadamard, Mixture, Order
from fracdolfinx.temporal.exchange import Zone
from fracdolfinx.temporal.weights import kernel

_TOLERANCE = 1e-10
_FINEST_LEVEL = 9
_ORDERS, _NEAR_NODES = 28, 14
_POINTS_AT_ONCE = 256
_EPS = 2.0**-52
# Where a formula such as t log t is NaN at the start, its value this soon after is the limit.
_INSTANT = 1e-150


class _Rule(NamedTuple):
    """Nodes, and weights that turn samples into the Chebyshev coefficients of T^γ D^γ g.

    Attributes:
        near: s at which −G′ is sampled.
        far: 1 − s at which G is sampled.
        near_weights, far_weights: A row for each coefficient.
        tempered_weights: What `far_weights` gains per unit of λT.
        gain: The most that an error in G is magnified.
    """

    near: Array
    far: Array
    near_weights: Array
    far_weights: Array
    tempered_weights: Array
    gain: float


@cache
def _rule(level: int) -> _Rule:
    split, spacing = 0.25 / 3**level, 0.125 / 2**level
    at = chebyshev.chebpts1(_ORDERS)
    order, to_series = (at[:, None] + 1) / 2, np.linalg.inv(chebyshev.chebvander(at, _ORDERS - 1))

    # ∫₀¹ s^{−γ} P_m(2s − 1) ds / Γ(1 − γ) = (−1)^m (γ)_m / Γ(m + 2 − γ).
    nodes, weights = legendre.leggauss(_NEAR_NODES)
    m = np.arange(_NEAR_NODES)
    moments = (-1.0) ** m * poch(order, m) * rgamma(m + 2 - order) * (m + 0.5)
    near = split ** (1 - order) * (moments @ legendre.legvander(nodes, m[-1]).T) * weights

    y = spacing * np.arange(-28 * 2**level, 28 * 2**level + 1)
    low, high = expit(math.pi * np.sinh(y)), expit(-math.pi * np.sinh(y))
    s = np.append(split + (1 - split) * low, split)
    ds = np.append((1 - split) * spacing * math.pi * np.cosh(y) * low * high, 0.0)
    power = s**-order * rgamma(1 - order)
    far = -order / s * power * ds
    far[:, -1] = power[:, -1]
    return _Rule(
        split * (nodes + 1) / 2,
        (1 - split) * np.append(high, 1.0),
        to_series @ near,
        to_series @ far,
        to_series @ (-power * ds),
        float(np.abs(far).sum(axis=1).max()),
    )


class KnownDerivative:
    """D^γ g at some points, for g and its slope given as tapes in the time since the start."""

    def __init__(
        self, term: Derivative, start: float, function: Expression, slope: Expression, x: Array
    ) -> None:
        self._term, self._start, self._function = term, start, function
        self._logarithmic, self._tempering = isinstance(term, Hadamard), float(term.tempering)
        self._uniform = function.variables <= {"t"}
        # Samples cost little where g is the same everywhere, so more of them look for a pulse.
        self._first_level = 2 if self._uniform else 0
        count = 1 if self._uniform else x.shape[1]
        blocks = [x[:, i : i + _POINTS_AT_ONCE] for i in range(0, count, _POINTS_AT_ONCE)]
        self._blocks = [_Block(block, function, slope, self._uniform) for block in blocks]

    @np.errstate(all="ignore")
    def __call__(self, elapsed: float, order: Order) -> Any:
        """The derivative at the time start + elapsed."""
        span = math.log1p(elapsed / self._start) if self._logarithmic else elapsed
        if isinstance(order, Mixture):
            orders, shares = order.orders[:, None], order.shares
            parts = [shares @ self._block(b, elapsed, span, orders) for b in self._blocks]
        else:
            split = np.size(order) > 1 and not self._uniform
            parts = [
                self._block(b, elapsed, span, _part(order, i) if split else order)
                for i, b in enumerate(self._blocks)
            ]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])

    def _block(self, block: "_Block", elapsed: float, span: float, order: Any) -> Array:
        if span == 0:
            rate = block.slope(0.0) * (self._start if self._logarithmic else 1.0)
            derivative = (np.equal(order, 1) * rate) + np.zeros_like(block.initial)
        else:
            series = self._converged(block, elapsed, span)
            sizes = np.abs(series).max(axis=1)
            kept = np.flatnonzero(~(sizes < 1e-14 * sizes.max()))[-1] + 1
            derivative = chebyshev.chebval(2 * order - 1, series[:kept], tensor=False)
            derivative = derivative * np.exp(-math.log(span) * order)
        if self._term.weighs_initial and block.initial.any():
            derivative = derivative + block.initial * kernel(order, span, self._tempering)
        return derivative * (self._tempering if isinstance(self._term, Zone) else 1.0)

    def _converged(self, block: "_Block", elapsed: float, span: float) -> Array:
        coarse, noise = self._series(_rule(self._first_level), block, elapsed, span), None
        for level in range(self._first_level + 1, _FINEST_LEVEL + 1):
            fine = self._series(_rule(level), block, elapsed, span)
            change, size = np.abs(fine - coarse).sum(axis=0), np.abs(fine).sum(axis=0)
            # Values that are not finite are reported, with their place, as those of the source.
            unsettled = change > _TOLERANCE * size.max(initial=1e-290, where=np.isfinite(size))
            if unsettled.any():
                if noise is None:
                    times = elapsed * np.array([[0.25], [0.5], [1.0]])
                    noise = _rounding(self._function, block.x, times).max(axis=0)
                unsettled &= change > 8 * _rule(level).gain * noise
            if not unsettled.any():
                return fine
            coarse = fine
        raise InputError(
            "source 'manufactured': the fractional derivative of exact does not converge at "
            f"t = {self._start + elapsed:g}; exact must be smooth after the start, and may "
            "oscillate some thousand times at most"
        )

    def _series(self, rule: _Rule, block: "_Block", elapsed: float, span: float) -> Array:
        near, far = span * (1 - rule.near[:, None]), span * rule.far[:, None]
        stretch: Any = span
        if self._logarithmic:
            near, far = self._start * np.expm1(near), self._start * np.expm1(far)
            stretch = span * (self._start + near)
        slopes, rises = stretch * block.slope(near), block.function(far) - block.initial
        weights, decay = rule.far_weights, self._tempering * span
        if decay:
            slopes = slopes * np.exp(-decay * rule.near[:, None])
            rises = rises * np.exp(-decay * (1 - rule.far[:, None]))
            weights = weights + decay * rule.tempered_weights
        return (
            rule.near_weights @ np.broadcast_to(slopes, (len(near), rises.shape[1]))
            + weights @ rises
        )


class _Block:
    """g and its slope at a few points, as functions of a column of times."""

    def __init__(self, x: Array, function: Expression, slope: Expression, uniform: bool) -> None:
        self.x = x
        self.function: Callable[[Any], Any] = function.bind(x)
        self.slope: Callable[[Any], Any] = slope.bind(x)
        first = np.broadcast_to(self.function(0.0), 1 if uniform else x.shape[1])
        self.initial = np.where(np.isnan(first), self.function(_INSTANT), first)
        self.initial[np.isnan(first) & (np.abs(self.initial) > 1 / _EPS)] = np.nan


def _part(values: Any, block: int) -> Array:
    return values[block * _POINTS_AT_ONCE : (block + 1) * _POINTS_AT_ONCE]


def _rounding(expression: Expression, x: Array, t: Array) -> Array:
    """A first-order bound on the rounding error of a formula; that of exp(t) − 1 is not small."""
    values: list[Any] = []
    errors: list[Any] = []
    for name, arguments, variables in expression.tape:
        error: Any = 0.0
        if name == "number":
            value: Any = np.float64(arguments[0])
        elif name not in OPERATIONS:
            value = t if name == "t" else x[AXES.index(name)]
        else:
            value = OPERATIONS[name](*[values[a] for a in arguments])
            for moved in set(arguments):
                nudged = [values[a] + (16 * errors[a] if a == moved else 0) for a in arguments]
                error = error + np.nan_to_num(np.abs(OPERATIONS[name](*nudged) - value)) / 16
        values.append(value)
        errors.append(error + _EPS * np.abs(value) if "t" in variables else 0.0)
    return errors[-1]
