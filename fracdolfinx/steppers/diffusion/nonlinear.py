"""A source or a reaction that depends on u, and the safeguards of Newton's method for them."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.history.engine import sampled

_NUDGE = 1e-7
# After this many, a term has grown by far more than this factor at a pole, and nowhere else.
_BISECTIONS, _UNBOUNDED = 50, 1e6


class _Tangent(NamedTuple):
    """A nonlinear term at some values of u."""

    u: Array
    gain: Array
    slope: Array


class NonlinearTerms:
    """What they add to u per time, at some points and one time. Nothing here communicates.

    Attributes:
        gains: By role, at the last values of u.
    """

    def __init__(self, evaluation: EvaluationPoints, t: float) -> None:
        self.evaluation, self._t = evaluation, t
        self.gains: dict[str, Array] = {}
        self._first: dict[str, _Tangent] = {}
        self._last: dict[str, _Tangent] = {}

    def add(self, state: Array, forcing: Array) -> Array:
        """Add them to the forcing, and return their derivative by u."""
        u, total = sampled(state, self.evaluation.sampler), np.zeros(len(forcing))
        nudge = _nudges(u)
        for role in self.evaluation.nonlinear:
            self.gains[role] = gain = self._gain(role, u)
            forcing += gain
            above = self._gain(role, u + nudge, checked=False)
            slope = _slopes(above, gain, nudge)
            total += slope
            self._last[role] = _Tangent(u, gain, slope)
            self._first.setdefault(role, self._last[role])
        return total

    @np.errstate(all="ignore")
    def pushes(self, level: float, outward: float) -> bool:
        """Whether anywhere they may move a u at this level in the direction with this sign."""
        try:
            gain = sum(self._gain(role, level, checked=False) for role in self.evaluation.nonlinear)
        except Exception:
            # A user's function need not be defined at a value that u may never take.
            return True
        return not np.all(outward * gain <= 0)

    @np.errstate(all="ignore")
    def require_no_pole(self) -> None:
        """Refuse a step that has carried u across a pole, beyond which a rate law has false roots.

        A pole shows as a chord that runs against the tangents at both of its ends.
        """
        for role, (low, below, first_slope) in self._first.items():
            high, above, slope = self._last[role]
            if not (against := (above - below) * (high - low) * slope < 0).any():
                continue
            against &= first_slope * slope > 0
            size = np.maximum(np.abs(below), np.abs(above))
            if not (against := against & (np.abs(above - below) > 1e-6 * size)).any():
                continue
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                gain = self._gain(role, middle, checked=False)
                left = (gain - below) * (middle - low) * slope < 0
                high, low = np.where(left, middle, high), np.where(left, low, middle)
                below = np.where(left, below, gain)
            if (pole := against & ~(np.abs(gain) < _UNBOUNDED * size)).any():
                raise SolverError(
                    f"u crosses {middle[pole.argmax()]:.4g}, where the {role} is infinite, as it "
                    "may beside a steep front; make that term finite for all u, as in "
                    "u/(K + abs(u))"
                )

    def _gain(self, role: str, u: Any, checked: bool = True) -> Array:
        samples = self.evaluation.samples[role]
        gain = samples.evaluate(self._t, u) * (1.0 if role == "source" else -u)
        if np.shape(gain) != np.shape(u) and np.ndim(u):
            gain = np.full(len(u), gain)
        if checked and not np.isfinite(gain).all():
            bad = np.argmin(np.isfinite(gain))
            raise SolverError(f"{role} is {gain[bad]} where u = {u[bad]:g}, at t = {self._t:g}")
        return gain


def nonlinear_terms(evaluation: EvaluationPoints, t: float) -> NonlinearTerms | None:
    """Those at these points, if there are any."""
    return NonlinearTerms(evaluation, t) if evaluation.nonlinear and not evaluation.idle else None


def hold_at_zero(comm: MPI.Comm, start: Array, increment: Array, correction: Array) -> bool:
    """Halt Newton's method at u = 0 on its way to the other sign; whether that was needed.

    Rate laws such as u/(K + u) have a pole just beyond zero, and a false root beyond that.
    """
    rows = zip(np.atleast_2d(increment), np.atleast_2d(correction), strict=True)
    return any_rank(comm, sum(_hold(start, *row) for row in rows) > 0)


@compiled
def _hold(start: Array, increment: Array, correction: Array) -> int:
    held = 0
    for i in range(len(start)):
        u = start[i] + increment[i]
        if u * (u + correction[i]) < 0 and abs(u) > 1e-14 * abs(start[i]):
            correction[i], held = -u, held + 1
    return held


@compiled
def _nudges(u: Array) -> Array:
    """Steps for a difference quotient, small beside each value or beside 0.001 of the greatest."""
    greatest = 0.0
    for value in u:
        greatest = max(greatest, abs(value))
    return _NUDGE * (np.abs(u) + (1e-3 * greatest + 1e-30))


@compiled
def _slopes(above: Array, gain: Array, nudge: Array) -> Array:
    """The difference quotients, or 0 where they are not finite."""
    slopes = np.empty(len(gain))
    for i in range(len(gain)):
        slope = (above[i] - gain[i]) / nudge[i]
        slopes[i] = slope if abs(slope) < np.inf else 0.0
    return slopes
