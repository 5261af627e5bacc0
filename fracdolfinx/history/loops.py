"""Compiled loops over the unknowns, in blocks that stay in the cache."""

import math

import numpy as np
from scipy.special import rgamma

from fracdolfinx.compiled import compiled
from fracdolfinx.temporal.grid import Array

_BLOCK = 512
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


@compiled
def _polynomial(coefficients: Array, z: Array, out: Array, n: int) -> None:
    """Horner's rule, four powers per pass over `out`."""
    lead = len(coefficients) % 4
    for i in range(n):
        out[i] = 0.0
    for m in range(lead):
        a = coefficients[m]
        for i in range(n):
            out[i] = out[i] * z[i] + a
    for m in range(lead, len(coefficients), 4):
        a, b, c, d = coefficients[m], coefficients[m + 1], coefficients[m + 2], coefficients[m + 3]
        for i in range(n):
            out[i] = (((out[i] * z[i] + a) * z[i] + b) * z[i] + c) * z[i] + d


@compiled
def recurrence(rates: Array, width: float, first: int, kept: int) -> Array:
    """Rows (decay, gain, bend gain) that add one interval to the modes from `first` on.

    With z = λτ they are e^{−z}, (1 − e^{−z})/z and (1 + e^{−z} − 2 gain)/z. Modes from `kept`
    on hold nothing worth keeping.
    """
    factors = np.zeros((len(rates), 3))
    for j in range(first, len(rates)):
        z = rates[j] * width
        decay = math.exp(-z)
        gain = -math.expm1(-z) / z if z > 0 else 1.0
        if z > 0.25:
            bend_gain = (1 + decay - 2 * gain) / z
        else:
            a = z * z / 4
            series = 1 + a / 10 * (1 + a / 28 * (1 + a / 54 * (1 + a / 88)))
            bend_gain = math.sqrt(decay) * z / 6 * series
        factors[j, 0], factors[j, 1], factors[j, 2] = decay if j < kept else 0.0, gain, bend_gain
    return factors


@compiled
def mode_weights(orders: Array, shares: Array, table: Array, span: float, count: int) -> Array:
    """The weight of each mode in the kernel Σ_i shares_i k_{orders_i}."""
    slow = len(table) - 2
    weights = np.zeros(count)
    values = np.empty(len(table))
    for i in range(len(orders)):
        order = orders[i]
        for row in range(len(table)):
            values[row] = 0.0
            for a in table[row]:
                values[row] = values[row] * (2 * order - 1) + a
        scale = shares[i] * (1 - order) * span**-order
        for j in range(slow):
            weights[j] += scale * values[2 + j]
        scale *= order * values[1]
        for j in range(slow, count):
            weights[j] += scale
            scale *= values[0]
    return weights


@compiled
def sweep(
    modes: Array,
    first: int,
    factors: Array,
    increment: Array,
    bend: Array,
    weights: Array,
    order: Array,
    table: Array,
    out: Array,
) -> None:
    """Advance the modes from `first` on and sum them all, in one pass through memory.

    With an empty `order`, out = Σ_j weights_j modes_j. Otherwise `out` comes in as T^{−γ} and
    each mode is also weighted for the point's order, by Horner's rule in q. An empty `bend`
    stands for zero.
    """
    slow = len(table) - 2
    z, q, factor, total = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    varying = len(order) > 0
    for lo in range(0, len(out), _BLOCK):
        n = min(_BLOCK, len(out) - lo)
        gamma, rise, curve, result = order[lo:], increment[lo:], bend[lo:], out[lo:]
        for i in range(n):
            total[i], q[i] = 0.0, 1.0
        if varying:
            for i in range(n):
                z[i] = 2 * gamma[i] - 1
            _polynomial(table[0], z, q, n)
        for j in range(len(weights) - 1, -1, -1):
            mode, weight = modes[j, lo:], weights[j]
            if j >= first:
                decay, gain, bend_gain = factors[j, 0], factors[j, 1], factors[j, 2]
                if len(bend):
                    for i in range(n):
                        mode[i] = decay * mode[i] + gain * rise[i] + bend_gain * curve[i]
                else:
                    for i in range(n):
                        mode[i] = decay * mode[i] + gain * rise[i]
            if j >= slow or not varying:
                for i in range(n):
                    total[i] = total[i] * q[i] + weight * mode[i]
                continue
            if j == slow - 1:
                _polynomial(table[1], z, factor, n)
                for i in range(n):
                    total[i] *= gamma[i] * factor[i]
            _polynomial(table[2 + j], z, factor, n)
            for i in range(n):
                total[i] += weight * factor[i] * mode[i]
        if varying:
            for i in range(n):
                result[i] *= (1 - gamma[i]) * total[i]
        else:
            for i in range(n):
                result[i] = total[i]


@compiled
def taylor_sum(terms: Array, offset: Array) -> Array:
    """Σ_s terms_s offset^s/s!, point by point."""
    total = np.zeros(len(offset))
    for lo in range(0, len(offset), _BLOCK):
        part, x = total[lo : lo + _BLOCK], offset[lo:]
        for s in range(len(terms) - 1, -1, -1):
            term, reciprocal = terms[s, lo:], 1 / (s + 1)
            for i in range(len(part)):
                part[i] = part[i] * (x[i] * reciprocal) + term[i]
    return total
