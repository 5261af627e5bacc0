"""The kernel as a sum of exponentials whose rates do not depend on the order.

t^{−γ}/Γ(1 − γ) = (sin πγ/π) ∫ exp(−t e^y + γy) dy. The trapezoid rule with step h gives the
rates λ_j = e^{jh}/T and the weights (h sin πγ/π) T^{−γ} q^j, with q = e^{γh}. The endless
slow tail j < 0 folds into a few modes by interpolating exp(−λt) in λ.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array

TOLERANCES = (1e-13, 1e-2)
# The compiled loop takes this many of each polynomial's coefficients at once.
FUSED_POWERS = 12


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """Rates and weights for lags in (0, 1], good to a relative error for every order in [0, 1].

    Attributes:
        spacing: h.
        cutoff: A mode is dropped once rate × lag exceeds this.
        slow_rates: The rates of the folded tail. The first is 0, which keeps order 0 exact.
        table: Polynomials in 2γ − 1, highest power first. Row 0 is q, row 1 is
            h sin πγ/(πγ(1 − γ)), and the rest are the slow weights over 1 − γ.
    """

    spacing: float
    cutoff: float
    slow_rates: Array
    table: Array

    def count(self, lag: float) -> int:
        """How many modes matter at this lag and all longer ones."""
        return len(self.slow_rates) + max(1, math.ceil(math.log(self.cutoff / lag) / self.spacing))

    def rates(self, count: int) -> Array:
        """The first `count` rates, slowest first."""
        fast = np.exp(self.spacing * np.arange(count - len(self.slow_rates)))
        return np.concatenate([self.slow_rates, fast])


class Exponentials(NamedTuple):
    """A sum for lags up to `span`, with `tempering` added to every rate."""

    unit: ExponentialSum
    span: float
    tempering: float

    def count(self, lag: float) -> int:
        """How many modes matter at this lag and all longer ones."""
        return self.unit.count(lag / self.span)

    def rates(self, count: int) -> Array:
        """The first `count` rates, slowest first."""
        return self.unit.rates(count) / self.span + self.tempering

    def lengthened(self, span: float, modes: Array) -> tuple["Exponentials", Array]:
        """A sum for lags up to `span` at least, and its modes, given this one's.

        A span e^{kh} times as long keeps every fast rate, and adds k among the old slow ones. Over
        the old lags exp(−λt) is a polynomial in λ there, to the tolerance, and so is each mode.
        Two fast modes join the interpolation, which makes its error far smaller than the sum's.
        """
        unit, slow = self.unit, len(self.unit.slow_rates)
        shift = math.ceil(math.log(span / self.span) / unit.spacing)
        factor = math.exp(shift * unit.spacing)
        known = unit.rates(min(slow + 2, len(modes)))
        weights = _lagrange(known, unit.rates(slow + shift) / factor)
        added = weights.T @ modes[: len(known)]
        return self._replace(span=self.span * factor), np.concatenate([added, modes[slow:]])


@cache
def exponential_sum(tolerance: float) -> ExponentialSum:
    """The sum whose relative error stays below `tolerance`.

    The trapezoid rule errs by at most 2√(2π) √(2π/h) e^{−π²/h}, the dropped modes by
    h X e^{−X} for a cutoff X, and the tail by 4 (e^{−h}/4)^p/p! with p slow modes.
    """
    cutoff = 4.5 - math.log(tolerance)
    h = math.pi**2 / cutoff
    top = math.exp(-h)
    slow = next(p for p in range(2, 30) if 4 * (top / 4) ** p / math.factorial(p) < tolerance / 4)
    slow_rates = top * _lobatto(slow)

    tail = np.exp(-h * np.arange(1, math.ceil(40 / h)))
    lagrange = _lagrange(slow_rates, tail)
    # The constant part of the first Lagrange polynomial is summed in closed form below.
    lagrange[0] -= 1

    degree = max(FUSED_POWERS - 1, math.ceil(3 + cutoff / 2.9))
    order = _lobatto(degree + 1)
    nearer_end = np.minimum(order, 1 - order)
    strength = h * np.sinc(nearer_end) / (1 - nearer_end)
    slow_weights = order * (lagrange @ tail[:, None] ** order)
    slow_weights[0] += np.concatenate([[1 / h], order[1:] / np.expm1(order[1:] * h)])
    values = np.vstack([np.exp(order * h), strength, strength * slow_weights])
    table = np.linalg.solve(np.vander(2 * order - 1), values.T).T
    return ExponentialSum(h, cutoff, slow_rates, np.ascontiguousarray(table))


def _lagrange(nodes: Array, at: Array) -> Array:
    """Each node's Lagrange polynomial at these points."""
    return np.array(
        [
            np.prod([(at - other) / (node - other) for other in nodes if other != node], 0)
            for node in nodes
        ]
    )


def _lobatto(count: int) -> Array:
    """Chebyshev points on [0, 1], both ends among them."""
    return (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
