"""Interval arithmetic: bounds on an expression over boxes, which no narrow feature escapes."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from fracdolfinx.coefficients.expressions import ANY_U, AXES, JUMPS, OPERATIONS, Expression
from fracdolfinx.core.arrays import Array, Indices, Values

Interval = tuple[Any, Any]
# The operations that add no steepness of their own, and those that have no singularity.
_PLAIN = ("add", "sub", "mul", "neg")
_ENTIRE = ("exp", "expm1", "sin", "cos", "sinh", "cosh", "tanh", "erf", "erfc", "atan")


@np.errstate(all="ignore")
def enclose(
    expression: Expression, low: Array, high: Array, t: Values, cells: Indices | None = None
) -> Interval:
    """Bounds at time t over the boxes with these corners, each of shape (3, boxes).

    They may be too wide, and NaN where nothing is known. Of tan, gamma and atan2 only the values
    at the ends are taken. Inputs that jump between cells need the cell of each box.
    """
    end = len(expression.tape) - 1
    return _enclosures(expression, low, high, t, cells, end)[end]


@np.errstate(all="ignore")
def steepness(
    expression: Expression, low: Sequence[Array], high: Sequence[Array], t: float
) -> Array:
    """How far from a low polynomial it may be in each box of a lattice; NaN or ∞ if unknown.

    It is the greatest change in the argument of any function, in units in which that function is
    smooth: radians, e-foldings, or the distance from a singularity. A kink or a jump in the box has
    none. The corners broadcast to three dimensions, and so does the result.
    """
    tape, worst = expression.tape, np.zeros((1, 1, 1))
    curved = [
        i
        for i in expression.needed()
        if tape[i].name in OPERATIONS and tape[i].name not in _PLAIN
        if not tape[i].variables.isdisjoint(AXES)
    ]
    # Of a choice, only the condition matters.
    end = max((tape[i].arguments[0] if tape[i].name == "where" else i for i in curved), default=-1)
    found = _enclosures(expression, low, high, t, None, end)
    for i in curved:
        name, arguments, _ = tape[i]
        first, last = found[arguments[0]], found[arguments[0 if name == "where" else -1]]
        if name in _ENTIRE:
            change = first[1] - first[0]
        elif name == "pow" and np.ndim(last[0]) == 0 and last[0] == last[1] in (0, 1, 2, 3):
            continue
        elif name in ("pow", "truediv", "log", "sqrt"):
            ends = last if name == "truediv" else first
            change = np.abs(np.log(ends[1] / ends[0])) * 4
            if name == "pow":
                change = np.maximum(change, np.abs(np.log(found[i][1] / found[i][0])))
        elif name == "where":
            change = np.where((first[0] == first[1]) | (first[0] * first[1] > 0), 0.0, np.inf)
        elif name in JUMPS:
            change = np.where(found[i][0] == found[i][1], 0.0, np.inf)
        elif name in ("abs", "min", "max"):
            other = (0.0, 0.0) if name == "abs" else last
            change = np.where((first[0] >= other[1]) | (first[1] <= other[0]), 0.0, np.inf)
        else:
            change = np.inf
        worst = np.maximum(worst, change)
    return worst


def _enclosures(
    expression: Expression, low: Any, high: Any, t: Values, cells: Indices | None, end: int
) -> dict[int, Interval]:
    """Of the entries that are needed, up to the one at `end`."""
    found: dict[int, Interval] = {}
    for i in (i for i in expression.needed() if i <= end):
        name, arguments, variables = expression.tape[i]
        if name in AXES:
            found[i] = low[AXES.index(name)], high[AXES.index(name)]
        elif name == "input" and "t" in variables:
            found[i] = (arguments[0].at(t, arguments[1]),) * 2
        elif name == "input":
            found[i] = arguments[0].enclose(low, high, cells)
        elif name not in OPERATIONS:
            value = np.float64({"t": t, "u": ANY_U}[name] if name != "number" else arguments[0])
            found[i] = value, value
        elif name == "mul" and arguments[0] == arguments[1]:
            found[i] = _power(found[arguments[0]], (2.0, 2.0))
        else:
            rule = _RULES.get(name) or _at_the_ends(name)
            found[i] = rule(*(found[a] for a in arguments))
    return found


def _at_the_ends(name: str) -> Callable[..., Interval]:
    """The rule for an operation that is monotone in each argument."""

    def rule(a: Interval, b: Interval | None = None) -> Interval:
        function = OPERATIONS[name]
        values = [function(p, q) for p in a for q in b] if b else [function(p) for p in a]
        return reduce(np.fmin, values), reduce(np.fmax, values)

    return rule


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _positive(a: Interval) -> Interval:
    return np.maximum(a[0], 0.0), a[1]


def _unless(bounded: Interval, pole: Any) -> Interval:
    return np.where(pole, -np.inf, bounded[0]), np.where(pole, np.inf, bounded[1])


def _power(a: Interval, b: Interval) -> Interval:
    whole = np.ndim(b[0]) == 0 and b[0] == b[1] and float(b[0]).is_integer()
    if whole and b[0] % 2:
        return _unless(_at_the_ends("pow")(a, b), (b[0] < 0) & (a[0] * a[1] <= 0))
    return _at_the_ends("pow")(_magnitude(a) if whole else _positive(a), b)


def _cosine(a: Interval) -> Interval:
    least, greatest = _at_the_ends("cos")(a)
    first, last = a[0] / (2 * math.pi), a[1] / (2 * math.pi)
    trough, crest = np.ceil(first - 0.5) <= last - 0.5, np.ceil(first) <= last
    return np.where(trough, -1.0, least), np.where(crest, 1.0, greatest)


def _remainder(a: Interval, b: Interval) -> Interval:
    wraps = np.floor(a[0] / b[0]) != np.floor(a[1] / b[0])
    least, greatest = _at_the_ends("mod")(a, b)
    return np.where(wraps, np.minimum(b[0], 0), least), np.where(
        wraps, np.maximum(b[1], 0), greatest
    )


def _equal(a: Interval, b: Interval) -> Interval:
    # Equality on part of a box has no volume.
    certain = 1.0 * ((a[0] == b[1]) & (a[1] == b[0]))
    return certain, certain


def _choice(test: Interval, yes: Interval, no: Interval) -> Interval:
    ends = [
        np.where(test[0] > 0, a, np.where(test[1] > 0, either(a, b), b))
        for a, b, either in zip(yes, no, (np.fmin, np.fmax), strict=True)
    ]
    return ends[0], ends[1]


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "truediv": lambda a, b: _unless(_at_the_ends("truediv")(a, b), b[0] * b[1] < 0),
    "pow": _power,
    "mod": _remainder,
    "abs": _magnitude,
    "cosh": lambda a: _at_the_ends("cosh")(_magnitude(a)),
    "hypot": lambda a, b: _at_the_ends("hypot")(_magnitude(a), _magnitude(b)),
    "sqrt": lambda a: _at_the_ends("sqrt")(_positive(a)),
    "log": lambda a: _at_the_ends("log")(_positive(a)),
    "cos": _cosine,
    "sin": lambda a: _cosine((a[0] - math.pi / 2, a[1] - math.pi / 2)),
    "eq": _equal,
    "ne": lambda a, b: (1 - _equal(a, b)[0],) * 2,
    "where": _choice,
}
