"""Values that are only known to lie beyond a limit: the Tobit likelihood, as least squares.

With normal errors of deviation s, a measured value adds ½(e/s)² to the negative log-likelihood,
where e = model − value. A censored one adds −log Φ(z), where z is the model's distance from the
limit in units of s, positive on the side that the laboratory reported.
"""

import math

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array


def residuals(misses: Array, sides: Array, scatter: float) -> Array:
    """r with ½Σr² equal to s² times the negative log-likelihood, up to a constant.

    Args:
        misses: e, the weighted model − value, where a censored value is its limit.
        sides: −1 where the truth is below the limit, 1 where above, and 0 where it was measured.
        scatter: s. At 0, only a model on the wrong side of a limit counts.
    """
    found, at = misses.copy(), sides != 0
    margins = sides[at] * misses[at]
    if scatter:
        found[at] = -sides[at] * scatter * np.sqrt(-2 * special.log_ndtr(margins / scatter))
    else:
        found[at] = -sides[at] * np.maximum(-margins, 0)
    return found


def likeliest_scatter(misses: Array, sides: Array) -> float:
    """The s of greatest likelihood. That is concave in 1/s, so there is only one."""
    from scipy.optimize import brentq

    measured, margins = misses[sides == 0], (sides * misses)[sides != 0]
    squares, count = float(measured @ measured), len(measured)
    if not (guess := math.sqrt((squares + np.sum(np.minimum(margins, 0) ** 2)) / count)):
        return 0.0

    def slope(ratio: float) -> float:
        z = margins / (ratio * guess)
        return count - squares / (ratio * guess) ** 2 + float(z @ _mills(z))

    high = 2.0
    while slope(high) < 0:
        high *= 2
    low = high / 2
    while slope(low) > 0:
        low /= 2
    return guess * brentq(slope, low, high)


def information(
    jacobian: Array, misses: Array, sides: Array, scatter: float, estimated: bool
) -> Array:
    """The matrix A for which AᵀA/s² is the observed information on the parameters.

    Args:
        jacobian: ∂r/∂p of `residuals`.
        misses, sides, scatter: As there.
        estimated: Whether s comes from the same data, whose uncertainty then adds to theirs.
    """
    if not scatter:
        return jacobian
    at = sides != 0
    z = sides[at] * misses[at] / scatter
    ratio, curvature, rescale = _mills(z), np.ones(len(sides)), np.ones(len(sides))
    # Far on the wrong side λ + z cancels, and the value acts as a measured one.
    curvature[at] = np.where(z < -1e3, 1.0, ratio * (ratio + z))
    slopes = ratio / np.sqrt(np.maximum(-2 * special.log_ndtr(z), 1e-300))
    rescale[at] = np.sqrt(curvature[at]) / np.maximum(slopes, 1e-300)
    matrix = rescale[:, None] * jacobian
    if estimated:
        # The Schur complement of the row and the column of 1/s, in factored form.
        coupling = np.sqrt(curvature) * misses / scatter
        length, count = float(coupling @ coupling), np.count_nonzero(~at)
        share = (1 - math.sqrt(count / (count + length))) / length
        matrix -= share * np.outer(coupling, coupling @ matrix)
    return matrix


def _mills(z: Array) -> Array:
    """λ = φ(z)/Φ(z)."""
    return math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
