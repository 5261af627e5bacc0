"""Compiled loops over the unknowns, in blocks that stay in the cache."""

import math

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.compiled import compiled, entry
from fracdolfinx.temporal.exponentials import FUSED_POWERS

_BLOCK, _SMALL_BLOCK = 8192, 512
_SERIES_UP_TO = 6.0


@compiled
def add_multiple(total: Array, factor: Values, values: Array) -> None:
    """total += factor × values, without a temporary."""
    for i in range(len(total)):
        total[i] += entry(factor, i) * values[i]


@compiled
def _leading_powers(row: Array, z: Array, head: Array, n: int) -> tuple[float, ...]:
    """Start Horner's rule in `head`, which otherwise stays 0; return the last coefficients."""
    for m in range(len(row) - FUSED_POWERS):
        for i in range(n):
            head[i] = row[m] + (head[i] * z[i] if m else 0.0)
    # A tuple stays in registers.
    c = row[len(row) - FUSED_POWERS :]
    return c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11]


@compiled
def _horner(c: tuple[float, ...], z: float, value: float) -> float:
    for m in range(FUSED_POWERS):
        value = value * z + c[m]
    return value


@compiled
def recurrence(
    rates: Array, width: float, curved: bool, first: int, kept: int, lag: float
) -> Array:
    """Rows (decay, gain, quadratic gain, e^{−λ lag}) that add an interval to modes from `first` on.

    With z = λτ the three are e^{−z}, (1 − e^{−z})/z and (1 + e^{−z} − 2 gain)/z. Modes from `kept`
    on hold nothing worth keeping.
    """
    factors = np.zeros((len(rates), 4))
    for j in range(len(rates)):
        factors[j, 0], factors[j, 3] = 1.0, math.exp(-rates[j] * lag)
        if j < first:
            continue
        z = rates[j] * width
        decay = math.exp(-z)
        gain = -math.expm1(-z) / z if z > 0 else 1.0
        factors[j, 0], factors[j, 1] = decay if j < kept else 0.0, gain
        if curved and z > 0.25:
            factors[j, 2] = (1 + decay - 2 * gain) / z
        elif curved:
            a = z * z / 4
            series = 1 + a / 10 * (1 + a / 28 * (1 + a / 54 * (1 + a / 88)))
            factors[j, 2] = math.sqrt(decay) * z / 6 * series
    return factors


@compiled
def legendre_gains(z: Array, count: int) -> tuple[Array, Array]:
    """e^{−z}, and (1/2) ∫ e^{−z (1 − ξ)/2} P_k(ξ) dξ = e^{−z/2} i_k(z/2) for each z and k < count.

    i_k is the modified spherical Bessel function. Its recurrence is stable upwards for a large z,
    and its series has no cancellation.
    """
    gains = np.empty((len(z), count))
    for j in range(len(z)):
        x = z[j] / 2
        if x > _SERIES_UP_TO:
            below, gains[j, 0] = (1 + math.exp(-z[j])) / z[j], -math.expm1(-z[j]) / z[j]
            for k in range(1, count):
                gains[j, k], below = below - (2 * k - 1) / x * gains[j, k - 1], gains[j, k - 1]
            continue
        leading = math.exp(-x)
        for k in range(count):
            term, total, m = 1.0, 1.0, 0
            while term > 1e-17 * total:
                m += 1
                term *= x * x / (2 * m * (2 * k + 2 * m + 1))
                total += term
            gains[j, k] = leading * total
            leading *= x / (2 * k + 3)
    return np.exp(-z), gains


@compiled
def absorb(modes: Array, decays: Array, gains: Array, slopes: Array) -> None:
    """modes_j = decays_j modes_j + Σ_k gains_jk slopes_k."""
    for lo in range(0, modes.shape[1], _SMALL_BLOCK):
        for j in range(len(modes)):
            mode, decay = modes[j, lo : lo + _SMALL_BLOCK], decays[j]
            for i in range(len(mode)):
                mode[i] *= decay
            for k in range(len(slopes)):
                slope, gain = slopes[k, lo:], gains[j, k]
                for i in range(len(mode)):
                    mode[i] += gain * slope[i]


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
    factors: Array,
    rise: Array,
    quadratic: Array,
    order: Array,
    table: Array,
    out: Array,
) -> None:
    """Advance the modes and sum them, in one pass through memory.

    Row j of `factors` is (decay, gain, quadratic gain, weight). With an empty `order`,
    out = Σ_j weight_j modes_j. Otherwise `out` comes in as T^{−γ}, and each mode is also weighted
    for the point's order, by Horner's rule in q.
    """
    varying = len(order) > 0
    slow = len(table) - 2 if varying else 0
    size = min(_BLOCK, len(out))
    z, q, head, total = np.empty(size), np.ones(size), np.zeros(size), np.empty(size)
    head1, nothing = np.zeros(size), np.zeros(size)
    for lo in range(0, len(out), _BLOCK):
        n = min(_BLOCK, len(out) - lo)
        gamma, d, b, result = order[lo:], rise[lo:], quadratic[lo:], out[lo:]
        for i in range(n):
            total[i] = 0.0
        if varying:
            for i in range(n):
                z[i] = 2 * gamma[i] - 1
            c = _leading_powers(table[0], z, head, n)
            for i in range(n):
                q[i] = _horner(c, z[i], head[i])
        j = len(factors)
        while j - 4 >= slow:
            j -= 4
            _four_modes(modes, factors, j, lo, n, d, b, q, total)
        while j > slow:
            j -= 1
            mode, (decay, gain, curve, weight) = modes[j, lo:], factors[j]
            for i in range(n):
                mode[i] = value = decay * mode[i] + gain * d[i] + curve * b[i]
                total[i] = total[i] * q[i] + weight * value
        if not varying:
            for i in range(n):
                result[i] = total[i]
            continue
        c = _leading_powers(table[1], z, head, n)
        for i in range(n):
            total[i] *= gamma[i] * _horner(c, z[i], head[i])
        for j in range(0, slow, 2):
            # Two at a time keep the memory busier. An odd one out is paired with nothing.
            m0, (e0, g0, c0, w0) = modes[j, lo:], factors[j]
            m1, (e1, g1, c1, w1) = nothing, (0.0, 0.0, 0.0, 0.0)
            if j + 1 < slow:
                m1, (e1, g1, c1, w1) = modes[j + 1, lo:], factors[j + 1]
            p0 = _leading_powers(table[2 + j], z, head, n)
            p1 = _leading_powers(table[2 + min(j + 1, slow - 1)], z, head1, n)
            for i in range(n):
                v0 = e0 * m0[i] + g0 * d[i] + c0 * b[i]
                v1 = e1 * m1[i] + g1 * d[i] + c1 * b[i]
                share = w0 * _horner(p0, z[i], head[i]) * v0 + w1 * _horner(p1, z[i], head1[i]) * v1
                m0[i], m1[i], total[i] = v0, v1, total[i] + share
        for i in range(n):
            result[i] *= (1 - gamma[i]) * total[i]


@compiled
def _four_modes(
    modes: Array,
    factors: Array,
    j: int,
    lo: int,
    n: int,
    d: Array,
    b: Array,
    q: Array,
    total: Array,
) -> None:
    """Modes j ... j + 3 together: four streams keep the memory twice as busy as one."""
    m0, m1, m2, m3 = modes[j, lo:], modes[j + 1, lo:], modes[j + 2, lo:], modes[j + 3, lo:]
    (e0, g0, c0, w0), (e1, g1, c1, w1) = factors[j], factors[j + 1]
    (e2, g2, c2, w2), (e3, g3, c3, w3) = factors[j + 2], factors[j + 3]
    for i in range(n):
        rise, quadratic, ratio = d[i], b[i], q[i]
        v0 = e0 * m0[i] + g0 * rise + c0 * quadratic
        v1 = e1 * m1[i] + g1 * rise + c1 * quadratic
        v2 = e2 * m2[i] + g2 * rise + c2 * quadratic
        v3 = e3 * m3[i] + g3 * rise + c3 * quadratic
        m0[i], m1[i], m2[i], m3[i] = v0, v1, v2, v3
        total[i] = (
            ((total[i] * ratio + w3 * v3) * ratio + w2 * v2) * ratio + w1 * v1
        ) * ratio + w0 * v0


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
