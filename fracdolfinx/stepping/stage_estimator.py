"""The error of a collocation step, within it and at its end, estimated from the solution alone.

Between its nodes the polynomial errs by about K ω(θ), with ω(θ) = θ Π (θ − c_j) and
K = τ^{s+1} u^(s+1)/(s + 1)!. Continued back into the step before, it misses by K ω there, which
gives K. The levels are more accurate than that, so little of this error builds up.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.schemes.collocation import polynomial_at
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.grid import Step

# A mode that is not stiff errs more than the interpolant, and a memory keeps some of that.
_MARGIN = 1.0
# Most of a singular force acts before the first stage of the first step.
_FIRST_MARGIN = 100.0
# The floats by which a stage's time may be off, times what extrapolating makes of that.
_ROUNDED = 64
# The mass matrix hands a boundary value's defect to its neighbours, at most so many times over.
_PASSED_ON = 2.0


class StageEstimator(Estimator):
    """Judges the attempts of a stepper.

    Args:
        stepper: Gives the stages.
        leading_orders: For each field, the order that its equation has everywhere, at least.
        span: Of the run.
        arguments, keywords: Those of `Estimator`.
    """

    def __init__(
        self, stepper: Stepper, leading_orders: Array, span: float, *arguments: Any, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self._stepper, self._polynomial = stepper, polynomial_at(stepper.scheme.nodes)
        self._coasting, self._span = np.maximum(leading_orders - 1, 0.0), span
        nodal = np.polynomial.Polynomial.fromroots([0.0, *stepper.scheme.nodes])
        self._peak = np.abs(nodal(np.linspace(0, 1, 101))).max()

    def error(self, step: Step, values: Array, shorter: Sequence[Array] = ()) -> float:
        """See `Estimator.error`. An order γ > 1 also keeps the error in u_t, which moves u on.

        A defect d grows to d (H/τ)^{γ−1}, until u has changed by its own size in the time H.
        """
        error = super().error(step, values, shorter)
        if step.jump or not self._coasting.any():
            return error
        change, sizes = self._stepper.increments[-1], self._trial_sizes + 1e-300
        (defects,), given = self._defects(step, values), np.zeros(len(values))
        given[self._stepper.fixed] = defects[self._stepper.fixed]
        defect, passed_on, now, before = self.norms(defects, given, change, self._variation)
        # A kink in boundary values, or the rounding of times, shows in u_t however short the step.
        harmless = _PASSED_ON * passed_on + _ROUNDED * math.ulp(step.t) / step.width * now
        defect = np.maximum(defect - harmless, 0.0)
        pace = np.maximum(now, before * step.width / (step.before + step.width)) / sizes
        gain = np.maximum(pace, step.width / self._span) ** -self._coasting * (self._coasting > 0)
        margin = _FIRST_MARGIN if shorter else 1.0
        return max(error, margin * float(np.max(gain * self.above_noise(defect) / sizes)))

    def _defects(self, step: Step, values: Array) -> list[Array]:
        polynomial, increments = self._polynomial, self._stepper.increments
        if not self._increments:
            # With no step to go by, the term of the highest degree stands for the error.
            return [polynomial.slopes[-1, -1] @ increments / (4 * len(increments) - 2)]
        ratio = self._widths[0] / step.width
        back = min(ratio, 1.0)
        here = polynomial.at(np.array([-back]))[0] @ increments
        there = polynomial.from_end(np.array([1 - back / ratio]))[0] @ np.array(self._increments)
        return [(here - there) * (self._peak / (back * np.prod(back + polynomial.nodes)))]

    def _gathering(self, step: Step, defects: Array) -> Array:
        return np.full_like(defects, _MARGIN)

    def _remember(self, step: Step, increment: Array) -> None:
        self._increments, self._widths = list(self._stepper.increments.copy()), [step.width]
