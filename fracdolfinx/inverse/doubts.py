"""Reasons not to trust a fit, as sentences for its user."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array
from fracdolfinx.inverse import censoring
from fracdolfinx.inverse.misfit import LOG_FLOOR
from fracdolfinx.inverse.result import Fit
from fracdolfinx.inverse.search import TURNING_POINT

# Beyond it, not knowing one parameter makes the other's error more than seven times larger.
_CORRELATED = 0.99
_UNLIKELY = 1e-3


def doubts(fit: Fit, target: Array, inflation: Array, misses: Array) -> Iterator[str]:
    """Every warning that applies.

    Args:
        fit: The result.
        target: Where one more step would lead. A search may only ever approach a bound.
        inflation: Each standard error over what it would be with the other parameters known.
        misses: The residuals if every limit of a censored value were a measured one.
    """
    yield from fit.data.doubts
    if fit.message == TURNING_POINT:
        yield TURNING_POINT
    yield from _bounds(fit, target)
    yield from _confusions(fit, inflation)
    yield from _scatter(fit, misses)
    for name, shift in fit.grid_shift.items():
        if abs(shift) > fit.stderr[name]:
            yield (
                f"halving the time steps moves {name} by {shift:+.2g}, more than its standard "
                f"error of {fit.stderr[name]:.2g}: refine the time grid"
            )


def _bounds(fit: Fit, target: Array) -> Iterator[str]:
    for (name, value), heading in zip(fit.values.items(), target, strict=True):
        low, high = fit.bounds[name]
        for side, bound in (("lower", low), ("upper", high)):
            if bound in (value, heading):
                yield (
                    f"{name} sits on its {side} bound, {bound:g}: the best value may lie beyond "
                    "it, and the standard errors are only a guide"
                )


def _confusions(fit: Fit, inflation: Array) -> Iterator[str]:
    names, paired = list(fit.values), set()
    for i, j in combinations(range(len(names)), 2):
        if abs(fit.correlations[i, j]) > _CORRELATED:
            paired |= {names[i], names[j]}
            yield (
                f"the data cannot tell {names[i]} and {names[j]} apart (correlation "
                f"{fit.correlations[i, j]:.4f}): fix one of them, or add other data"
            )
    for name, factor in zip(names, inflation, strict=True):
        low, high = fit.bounds[name]
        if name in paired:
            continue
        if not math.isfinite(factor):
            yield (
                f"the data do not determine {name}: a small change in it changes nothing. If it "
                "is the time or the place of a jump, smooth that jump, as with tanh"
            )
        elif factor > 100:
            yield f"the data cannot tell {name} apart from a combination of the other parameters"
        elif fit.stderr[name] > high - low:
            yield f"the data do not determine {name}: its standard error exceeds its bounds' range"


def _scatter(fit: Fit, misses: Array) -> Iterator[str]:
    # A censored value counts with the least miss that it allows, so this χ² errs on the low side.
    least = censoring.residuals(misses, fit.data.sides, 0.0)
    freedom, squares = len(fit.data) - len(fit.values), float(least @ least)
    if fit.data.sigma is None and not freedom:
        yield "there are only as many values as parameters, so there are no standard errors"
    if fit.data.sigma is not None and freedom and special.chdtrc(freedom, squares) < _UNLIKELY:
        yield (
            f"the residuals are {math.sqrt(squares / freedom):.3g} times the stated "
            "uncertainties, so the standard errors are too small: the model does not explain "
            "the data, or sigma is too low"
        )
    vanished = np.sum((fit.predicted < LOG_FLOOR * fit.data.value) & (fit.data.sides >= 0))
    if fit.scale == "log" and vanished:
        yield (
            f"at {vanished} of the values the model is below {LOG_FLOOR:g} of the data; in log "
            "scale these weigh heavily on the fit"
        )
