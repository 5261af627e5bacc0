"""Reasons not to trust a fit, as sentences for its user."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array
from fracdolfinx.inverse import censoring
from fracdolfinx.inverse.misfit import LOG_FLOOR
from fracdolfinx.inverse.result import Fit
from fracdolfinx.inverse.search import TURNING_POINT, Search

# Beyond it, not knowing one parameter makes the other's error more than seven times larger.
_CORRELATED = 0.99
_UNLIKELY = 1e-3
# Of a value. Data without noise have errors so small that any grid would seem too coarse.
_NEGLIGIBLE = 5e-3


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


def shifts(
    names: Sequence[str], search: Search, finer: Array, change: str, advice: str
) -> tuple[dict[str, float], list[str]]:
    """How far a finer run would move each parameter, by J; and a warning where that matters.

    Args:
        names: Those of the parameters.
        search: Finished.
        finer: That run's prediction at the best values.
        change, advice: What was refined, and what to do about it.
    """
    best, misfit = search.best, search.misfit
    step = search.remaining(residuals := misfit.of(finer))
    moves = step - search.remaining()
    # A coarse run's own error swells the scatter, and with it the errors that it is judged by.
    scatter = replace(best, residuals=residuals + best.jacobian @ step).scatter
    scatter = 1.0 if misfit.has_sigma else np.fmin(scatter, best.scatter)
    errors = best.unit_errors() * np.nan_to_num(scatter)
    # A long way down in log scale, a straight line would reach zero.
    space = misfit.coordinates
    if np.all((errors < np.abs(best.values))[space.is_log]):
        point = space.around(best, math.inf)
        old, new = (point.moved(point.step(100 * misfit.noise, r)) for r in (None, residuals))
        moves = space.values(new) - space.values(old)
    # A value that is 0 but for this error has no size of its own. Its effect on the model has.
    naught = (best.low <= 0) & (best.high >= 0) & (np.abs(best.values + moves) <= np.abs(moves))
    faint = naught & (np.abs(moves) * best.sensitivities <= _NEGLIGIBLE * misfit.size)
    matters = (
        np.abs(moves) > np.maximum(errors, _NEGLIGIBLE * misfit.scales(best.values))
    ) & ~faint
    return dict(zip(names, moves.tolist(), strict=True)), [
        f"{change} moves {names[j]} from {best.values[j]:.4g} by about {moves[j]:+.2g}, more "
        f"than its standard error would then be ({errors[j]:.2g}): {advice}"
        for j in np.flatnonzero(matters).tolist()
    ]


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
                "is the place of a jump, smooth that jump, as with tanh"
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
