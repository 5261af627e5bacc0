"""Integrals of the kernel over one interval: the weights of every scheme.

On an interval of length τ that ended `near` ago, the interpolant's slope is
Σ_k slope_k P_k(ξ)/τ, where P_k is Legendre's polynomial and ξ runs from −1 to 1. It adds
Σ_k weight_k slope_k to the derivative. The first two are the mean and the quadratic weight.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import gamma, gammainc, gammaincc, poch, rgamma

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.compiled import compiled

_NODES, _WEIGHTS = legendre.leggauss(8)
# Beyond this many widths the closed forms cancel, and eight Gauss points are exact to rounding.
_FAR = 4.0
# Those of a higher degree cancel from one width on, where this rule is exact.
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(13)
# λτ below which tempering changes no digit. Its powers must not underflow.
_UNTEMPERED = 1e-30


def kernel(order: Values, lag: Values, tempering: float = 0.0) -> Array:
    """k(lag) = lag^{−γ} e^{−λ lag} / Γ(1 − γ)."""
    return np.exp(-order * np.log(lag) - tempering * lag) * rgamma(1 - order)


def newest_weights(order: Values, width: float, tempering: float, count: int) -> list[Values]:
    """The first `count` weights of the interval that ends now.

    Without tempering, w_0 = τ^{−γ}/Γ(2 − γ) and w_k = w_{k−1} (k − 1 + γ)/(k + 1 − γ).
    """
    if tempering:
        z, scale = max(tempering * width, _UNTEMPERED), width**-order
        powers = [m + 1 - order for m in range(count)]
        return _from_powers(order, 1.0, [scale * gammainc(p, z) / z**p for p in powers])
    weights: list[Values]
    if isinstance(order, np.ndarray):
        weights = [newest_mean_weight(order, width)]
    else:
        weights = [width**-order / math.gamma(2 - order)]
    for k in range(1, count):
        weights.append(weights[-1] * ((k - 1 + order) / (k + 1 - order)))
    return weights


def exponential_weights(z: Values, count: int) -> list[Values]:
    """(1/2) ∫ e^{−z (1 − ξ)/2} P_k(ξ) dξ for each k < count."""
    z = np.maximum(z, _UNTEMPERED)
    return _from_powers(0.0, 1.0, [gammainc(p, z) * z**-p for p in range(1, count + 1)])


def older_weights(
    order: Values, near: Values, width: Values, tempering: float, count: int
) -> list[Array]:
    """The first `count` weights of an interval that ended `near` > 0 ago."""
    if count <= 2:
        mean = mean_weight(order, near, width, tempering)
        if count == 1:
            return [mean]
        return [mean, quadratic_weight(order, near, width, tempering, mean)]

    def by_gauss() -> Array:
        lags = (near + width * (1 - node) / 2 for node in _FINE_NODES)
        values = [np.exp(-order * np.log(lag) - tempering * lag) for lag in lags]
        table = legendre.legvander(_FINE_NODES, count - 1).T * _FINE_WEIGHTS
        return np.tensordot(table, values, 1) * (rgamma(1 - order) / 2)

    def closed_form() -> Array:
        gap, powers = np.minimum(near / width, 1.0), [m + 1 - order for m in range(count)]
        if tempering:
            z = np.maximum(tempering * width, _UNTEMPERED)
            rises = [_tempered_rise(p, gap, 1.0, z) for p in powers]
        else:
            rises = [_power_rise(p, gap, 1.0) * rgamma(p + 1) for p in powers]
        return np.array(_from_powers(order, 1 + 2 * gap, rises)) * width**-order

    return list(_choose(near > width, by_gauss, closed_form))


def _from_powers(order: Values, y: Values, rises: Sequence[Values]) -> list[Values]:
    """The weights from rise_m = ∫ σ^{m−γ} e^{−λτσ} dσ / Γ(m + 1 − γ), where ξ = y − 2σ."""
    moments = [
        rise * poch(1 - order, m) * ((-2) ** m / math.factorial(m)) for m, rise in enumerate(rises)
    ]
    return [
        sum(legendre.legval(y, _legendre_derivative(k, m)) * moments[m] for m in range(k + 1))
        for k in range(len(rises))
    ]


@cache
def _legendre_derivative(degree: int, times: int) -> Array:
    return legendre.legder(np.eye(degree + 1)[degree], times)


def mean_weight(order: Values, near: Values, width: Values, tempering: float = 0.0) -> Array:
    """(1/τ) ∫ k(s) ds over [near, near + τ], for near > 0.

    Without tempering this is the L1 weight ((near + τ)^{1−γ} − near^{1−γ}) / (τ Γ(2 − γ)).
    """
    if tempering == 0:
        return _power_rise(1 - order, near, width) / (_gamma(2 - order) * width)
    return _choose(
        near > _FAR * width,
        lambda: _gauss(order, near, width, tempering, _WEIGHTS),
        lambda: _tempered_rise(1 - order, near, width, tempering) / width,
    )


def quadratic_weight(
    order: Values, near: Values, width: Values, tempering: float = 0.0, mean: Values | None = None
) -> Array:
    """(1/τ) ∫ k(s) ξ ds over [near, near + τ], with ξ = 1 − 2 (s − near)/τ, for near > 0.

    A caller that has the interval's `mean` weight already saves work by passing it.
    """

    def closed_form() -> Array:
        if tempering == 0:
            moment = _power_rise(2 - order, near, width) / _gamma(3 - order)
        else:
            moment = _tempered_rise(2 - order, near, width, tempering)
        level = mean_weight(order, near, width, tempering) if mean is None else mean
        return (1 + 2 * near / width) * level - 2 * (1 - order) * moment / width**2

    return _choose(
        near > _FAR * width,
        lambda: _gauss(order, near, width, tempering, _WEIGHTS * _NODES),
        closed_form,
    )


def _choose(is_far: Any, far: Callable[[], Array], close: Callable[[], Array]) -> Array:
    """Like `np.where`, but a form that no interval needs is not computed."""
    if not isinstance(is_far, np.ndarray):
        return far() if is_far else close()
    if is_far.all():
        return far()
    return np.where(is_far, far(), close()) if is_far.any() else close()


def _gamma(values: Values) -> Any:
    # Here and below, NumPy would take ten times as long as `math` over a single number.
    return math.gamma(values) if isinstance(values, float) else gamma(values)


def _power_rise(power: Values, near: Values, width: Values) -> Array:
    """(near + τ)^p − near^p, without cancellation."""
    stretch = width / near
    of: Any = math if isinstance(power, float) and isinstance(stretch, float) else np
    return of.exp(power * of.log(near)) * of.expm1(power * of.log1p(stretch))


def _tempered_rise(power: Values, near: Values, width: Values, tempering: Values) -> Array:
    """∫ s^{p−1} e^{−λs} ds / Γ(p) over [near, near + τ]."""
    low, high = tempering * near, tempering * (near + width)
    below = gammainc(power, low)
    # Subtract the pair that is further from 1.
    rise = np.where(
        below < 0.5, gammainc(power, high) - below, gammaincc(power, low) - gammaincc(power, high)
    )
    return tempering**-power * rise


def _gauss(order: Values, near: Values, width: Values, tempering: float, weights: Array) -> Array:
    total: Values = 0.0
    for node, weight in zip(_NODES, weights, strict=True):
        lag = near + width * (1 - node) / 2
        total = total + weight * np.exp(-order * np.log(lag) - tempering * lag)
    return total * rgamma(1 - order) / 2


_CHEBYSHEV = np.cos(np.pi * np.arange(17) / 16)
# 1/Γ(2 − γ) as a polynomial in 2γ − 1, exact to rounding on [0, 1].
_RECIPROCAL_GAMMA = np.linalg.solve(np.vander(_CHEBYSHEV), rgamma(1.5 - _CHEBYSHEV / 2))


def newest_mean_weight(order: Array, width: float) -> Array:
    """τ^{−γ}/Γ(2 − γ) for an order per point, several times faster than through SciPy."""
    weight = order * -math.log(width)
    _over_gamma(np.exp(weight, out=weight), order)
    return weight


@compiled
def _over_gamma(values: Array, order: Array) -> None:
    for i in range(len(order)):
        z = 2 * order[i] - 1
        total = 0.0
        for m in range(17):
            total = total * z + _RECIPROCAL_GAMMA[m]
        values[i] *= total
