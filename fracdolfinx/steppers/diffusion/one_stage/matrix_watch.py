"""Noticing when a step's matrix must be rewritten, and when its preconditioner is out of date."""

import math
from typing import NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Values
from fracdolfinx.core.compiled import compiled, entry
from fracdolfinx.core.parallel import any_rank, greatest
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.fem.space import Space
from fracdolfinx.fem.system import DRIFT
from fracdolfinx.operators.transport import Transport
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms


class Change(NamedTuple):
    """How the matrix differs from the last one.

    Attributes:
        large: Since the last large change, the mass coefficient has drifted.
        symmetric: The mass term is symmetric.
        operator: θ A has changed.
    """

    large: bool
    symmetric: bool
    operator: bool


class MatrixWatch:
    """Follows the ingredients of M diag(c) + θ A. Collective.

    Attributes:
        lag: The greatest relative distance of the written c, plus that of the written θ,
            from those last compared. A solve with the written matrix errs by about this share.
    """

    def __init__(self, space: Space, transport: Transport) -> None:
        self._space, self._transport = space, transport
        self._version, self._theta = -1, 0.0
        self._layout: list[EvaluationPoints] = []
        self._written: list[Values] = []
        self._settled: list[Values] = []
        self._was_skew = False
        self.lag = 0.0

    def compare(self, terms: list[PointwiseTerms], theta: float, slack: float) -> Change | None:
        """The change that these terms bring, or None if the matrix lags by `slack` at most."""
        comm, operator = self._space.comm, self._version != self._transport.version
        self._version = self._transport.version
        layout = [term.evaluation for term in terms]
        same = layout == self._layout
        lag = self._distance(terms, self._written) if same else math.inf
        self.lag = lag + abs(theta - self._theta) / theta
        if self.lag <= slack and not operator:
            return None
        # Scaling the columns of the mass matrix one by one spoils its symmetry.
        skew = any_rank(
            comm,
            any(
                t.evaluation.is_nodal and isinstance(t.mass_coefficient, np.ndarray) for t in terms
            ),
        )
        large = not same or skew != self._was_skew or self._distance(terms, self._settled) > DRIFT
        operator |= theta != self._theta
        self._written = [term.mass_coefficient for term in terms]
        self._layout, self._theta, self.lag = layout, theta, 0.0
        if large:
            self._settled, self._was_skew = self._written, skew
        return Change(large, not skew, operator)

    def _distance(self, terms: list[PointwiseTerms], coefficients: list[Values]) -> float:
        distance = 0.0
        for term, mass_coefficient in zip(terms, coefficients, strict=True):
            distance = _relative_gap(
                term.mass_coefficient, mass_coefficient, len(term.evaluation.volumes), distance
            )
        return greatest(self._space.comm, distance)


@compiled
def _relative_gap(a: Values, b: Values, count: int, gap: float) -> float:
    """The greatest |a − b|/max(|a|, |b|), or `gap` if that is greater."""
    for i in range(count):
        difference = abs(entry(a, i) - entry(b, i))
        size = max(abs(entry(a, i)), abs(entry(b, i)))
        if difference > gap * size:
            gap = difference / size
    return gap
