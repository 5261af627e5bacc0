"""Rational approximations of a fractional power, with real poles and a checked error."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import SolverError

TOLERANCE = 1e-9
# The trapezoidal rule in ln z has an error of exp(−2π²/step).
_LOG_STEP, _MARGIN = 0.5, 32.0
_MOST_TERMS, _SAMPLES = 60, 1000


class Fractions(NamedTuple):
    """r(λ) = Σ weights_k / (masses_k + slopes_k λ), in which all the numbers are positive."""

    weights: Array
    masses: Array
    slopes: Array

    def terms(self, at: Array) -> Array:
        """Without the weights, one row for each λ."""
        return 1 / (self.masses + np.multiply.outer(at, self.slopes))


def power_fractions(s: float, low: float, high: float) -> Fractions:
    """The shortest r with |r(λ) λ^{1−s} − 1| ≤ `TOLERANCE` on [low, high], for 0 < s < 1.

    λ^{s−1} = (sin πs/π) ∫ z^{s−1}/(λ + z) dz, and r is the rational Gauss rule for that integral
    which is exact, with its derivative, at Zolotarev's points. It is found by Arnoldi's method in
    y = z/(1 + z), with λ scaled to the middle of its range.
    """
    middle, half = math.sqrt(low) * math.sqrt(high), math.log(high / low) / 2
    z = np.exp(np.arange(-half - _MARGIN, half + _MARGIN, _LOG_STEP))
    y, rest = z / (1 + z), 1 / (1 + z)
    measure = _LOG_STEP * math.sin(math.pi * min(s, 1 - s)) / math.pi * z**s * rest
    # Beyond both ends the integrand is a power of z, so the rest of the rule sums geometrically.
    measure[0] /= -math.expm1(-s * _LOG_STEP)
    measure[-1] /= -math.expm1((s - 1) * _LOG_STEP)
    samples, root = np.exp(np.linspace(-half, half, _SAMPLES)), np.sqrt(measure)
    for count in range(1, _MOST_TERMS + 1):
        basis, vector = np.empty((0, len(z))), root
        for k, point in enumerate(_zolotarev_points(half, count)):
            vector = vector / (point * rest + y) * (y - rest if k else 1.0)
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
                vector /= np.linalg.norm(vector)
            basis = np.vstack([basis, vector])
        modes = np.linalg.eigh((basis * y) @ basis.T)[1].T @ basis
        found = Fractions((modes @ root) ** 2, modes**2 @ y, modes**2 @ rest)
        if np.abs(found.terms(samples) @ found.weights * samples ** (1 - s) - 1).max() <= TOLERANCE:
            return Fractions(found.weights * middle**s, found.masses * middle, found.slopes)
    raise SolverError(
        f"no rational approximation of the power {s:g} was found for eigenvalues from {low:.3g} to "
        f"{high:.3g}"
    )


def _zolotarev_points(half: float, count: int) -> Array:
    """In [e^−half, e^half], for the pair of that interval and the negative axis."""
    complement = max(math.exp(-2 * half), 1e-15)
    shares = (np.arange(count) + 0.5) / count
    # They are symmetric about 1, and dn is accurate only where it is large.
    dn = special.ellipj(
        np.minimum(shares, 1 - shares) * special.ellipkm1(complement), 1 - complement
    )
    return (math.exp(half) * dn[2] ** 2) ** np.where(shares < 0.5, 1, -1)
