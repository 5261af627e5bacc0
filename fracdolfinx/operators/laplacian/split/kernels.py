"""The kernel G of (−Δ)^{α/2 − 2}, and its split into a short-ranged part and a smooth one.

With p = (4 − α − d)/2, G is a sum of heat kernels, G(r) = B ∫ t^{p−1} e^{−r²/4t} dt, where
1/B = (4π)^{d/2} Γ(2 − α/2). The times below τ give the near part, B τ^p E_{1+p}(z). Its width is
2√τ, and z is the square of the distance in widths.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled_with

# For inner loops that allocate nothing, and so need not count references to their arrays. A call
# would copy all the arrays' descriptions, so they are inlined.
tight = compiled_with(
    fastmath={"contract", "reassoc"}, error_model="numpy", _nrt=False, forceinline=True
)

# A table has a cubic for each value of z's exponent and leading bits. Its error is 1e-11.
_BITS, _FIRST, _LAST = 7, -72, 10
_SHIFT, _LEAST, _MOST = 52 - _BITS, 2.0**_FIRST, 2.0**_LAST * (1 - 1e-12)
_BASE, _REST, _UNIT = (1023 + _FIRST) << _BITS, (1 << _SHIFT) - 1, 2.0**-_SHIFT
_ENDS = np.append(
    np.outer(2.0 ** np.arange(_FIRST, _LAST), 1 + np.arange(2**_BITS) / 2**_BITS), 2.0**_LAST
)
_KNOTS = np.array([0.0, 0.25, 0.75, 1.0])
_NODES = np.append(_ENDS[:-1, None] + np.diff(_ENDS)[:, None] * _KNOTS[:-1], _ENDS[-1])


class Kernels:
    """The parts of G for one order and dimension.

    Attributes:
        tables: Of z, for `look_up`. The first holds k₀ = E_{1+p}, and number j holds
            k_j(r) = ∫₀¹ λ^{2d−2−j} k_{j−1}(λ r) dλ, for facets that share j vertices. The last
            holds e^{−z}/(1 + z), the size of k₀ for any order.
    """

    def __init__(self, order: float, dim: int) -> None:
        self._power = p = (4 - order - dim) / 2
        self._factor = 1 / ((4 * math.pi) ** (dim / 2) * math.gamma(2 - order / 2))
        x, w = np.polynomial.legendre.leggauss(2)
        steps = np.diff(_NODES)[:, None] / 2
        z, weights = _NODES[:-1, None] + steps * (1 + x), steps * w
        pieces = (weights * z ** (-1 - p) * np.exp(-z)).sum(axis=1)
        values = _NODES**p * np.append(np.cumsum(pieces[::-1])[::-1], 0.0)
        tables = [_fitted(values)]
        for shared in range(dim if dim > 1 else 0):
            half = dim - 1 - shared / 2
            pieces = (weights * z ** (half - 1) * _evaluated(tables[-1], z)).sum(axis=1)
            values = np.cumsum(np.append(values[0] * _LEAST**half / half, pieces))
            values /= 2 * _NODES**half
            tables.append(_fitted(values))
        self.tables = np.array([*tables, _fitted(np.exp(-_NODES) / (1 + _NODES))])

    def scale(self, width: float) -> float:
        """B τ^p."""
        return self._factor * (width / 2) ** (2 * self._power)

    def band(self, z: Array) -> Array:
        """The near part of twice the width less that of this one, over B τ^p."""

        def difference(z: Array) -> Array:
            return 4**self._power * self._near(z / 4) - self._near(z)

        return _through_zero(difference, z)

    def far(self, z: Array) -> Array:
        """G less the near part, over B τ^p.

        G is Γ(−p) z^p but for a term a + b z, which the Laplacians of two hats cannot see. This
        choice of a and b has no pole at p = 0 or 1.
        """

        def difference(z: Array) -> Array:
            p, log = self._power, np.log(z)
            whole = z * special.exprel((p - 1) * log) - special.exprel(p * log)
            return math.gamma(2 - p) * log * whole - self._near(z)

        return _through_zero(difference, z)

    def _near(self, z: Array) -> Array:
        return _evaluated(self.tables[0], z)


def _through_zero(smooth: Callable[[Array], Array], z: Array) -> Array:
    """The values of a smooth function whose formula fails at 0."""
    at_zero = smooth(np.array([1e-3, 2e-3, 3e-3])) @ [3, -3, 1]
    return np.where(z > 0, smooth(np.where(z > 0, z, 1.0)), at_zero)


def _fitted(values: Array) -> Array:
    samples = np.column_stack([values[:-1].reshape(-1, 3), values[3::3]])
    table = (samples - samples[:, :1]) @ np.linalg.inv(np.vander(_KNOTS, increasing=True)).T
    table[:, 0] = samples[:, 0]
    return table


def _evaluated(table: Array, z: Array) -> Array:
    values = np.empty(z.shape)
    _look_up_all(table[None], np.ravel(z), values.reshape(-1))
    return values


@tight
def look_up(tables: Array, which: int, z: float) -> float:
    """A table's value at z, or at the nearer end of its range."""
    bits = np.float64(min(max(z, _LEAST), _MOST)).view(np.int64)
    k, i, t = np.uint64(which), np.uint64((bits >> _SHIFT) - _BASE), (bits & _REST) * _UNIT
    return tables[k, i, 0] + t * (tables[k, i, 1] + t * (tables[k, i, 2] + t * tables[k, i, 3]))


@tight
def _look_up_all(tables: Array, z: Array, values: Array) -> None:
    for i in range(len(z)):
        values[i] = look_up(tables, 0, z[i])
