"""Integrals of the kernel over one interval: the weights of every scheme.

On an interval of length τ that ended `near` ago, the interpolant's slope is
(increment + quadratic ξ)/τ, with ξ running from −1 to 1. It adds
mean_weight × increment + quadratic_weight × quadratic to the derivative.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gamma, gammainc, gammaincc, rgamma

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.compiled import compiled

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Beyond this many widths the closed forms cancel, and eight Gauss points are exact to rounding.
_FAR = 4.0


def kernel(order: Values, lag: Values, tempering: float = 0.0) -> Array:
    """k(lag) = lag^{−γ} e^{−λ lag} / Γ(1 − γ)."""
    return np.exp(-order * np.log(lag) - tempering * lag) * rgamma(1 - order)


def newest_weights(order: Values, width: float, tempering: float = 0.0) -> tuple[Array, Array]:
    """Both weights of the interval that ends now.

    Without tempering they are τ^{−γ}/Γ(2 − γ) and γ/(2 − γ) times that.
    """
    if tempering == 0:
        mean = width**-order / _gamma(2 - order)
        return mean, mean * order / (2 - order)
    z = tempering * width
    scale = tempering ** (order - 1) / width
    mean = scale * gammainc(1 - order, z)
    return mean, mean - 2 * scale * (1 - order) * gammainc(2 - order, z) / z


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


def _tempered_rise(power: Values, near: Values, width: Values, tempering: float) -> Array:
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
