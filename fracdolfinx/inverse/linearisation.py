"""The linear model r + J d around a point: steps, and what the data say of the parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracdolfinx.core.arrays import Array

# Bounds of one sign that differ by more than this factor are searched in log scale.
_DECADES = 100


class Coordinates:
    """Those of the search: z = ±log |p| if the bounds span decades, and otherwise p itself.

    Only the optimisers' steps use them. Convergence and errors are judged in p, where a value that
    is far too small still shows that it should grow.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high, self._sign = low, high, np.where(high < 0, -1.0, 1.0)
        near, far = np.sort([self._sign * low, self._sign * high], axis=0)
        self.is_log = (near > 0) & (far / _DECADES > near * (1 + 1e-12))
        self.low, self.high = self.of(low), self.of(high)

    def of(self, values: Array) -> Array:
        """z from p."""
        logs = np.log(np.where(self.is_log, np.abs(values), 1.0))
        return np.where(self.is_log, self._sign * logs, values)

    def values(self, z: Array) -> Array:
        """p from z, exactly on a bound if z is."""
        powers = self._sign * np.exp(np.minimum(self._sign * z, 700))
        inside = np.clip(np.where(self.is_log, powers, z), self._low, self._high)
        return np.where(z <= self.low, self._low, np.where(z >= self.high, self._high, inside))

    def slopes(self, values: Array) -> Array:
        """dp/dz."""
        return np.where(self.is_log, np.abs(values), 1.0)

    def around(self, point: "Linearisation", reach: float) -> "Linearisation":
        """The point in z, with bounds that let no logarithm change by more than `reach`."""
        z, room = self.of(point.values), np.where(self.is_log, reach, np.inf)
        ends = np.maximum(self.low, z - room), np.minimum(self.high, z + room)
        return Linearisation(z, point.residuals, point.jacobian * self.slopes(point.values), *ends)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A point of the search.

    Attributes:
        values: The parameters p.
        residuals: r(p).
        jacobian: ∂r/∂p. A parameter without effect has a column of zeros.
        low, high: The bounds.
    """

    values: Array
    residuals: Array
    jacobian: Array
    low: Array
    high: Array

    @cached_property
    def sensitivities(self) -> Array:
        """The norm of each column of J."""
        return np.linalg.norm(self.jacobian, axis=0)

    @property
    def cost(self) -> float:
        """F = ½‖r‖²."""
        return 0.5 * float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """s = ‖r‖/√(n − p), the residuals' standard deviation; NaN if n = p."""
        freedom = len(self.residuals) - len(self.values)
        return math.sqrt(2 * self.cost / freedom) if freedom else math.nan

    def step(self, damping: float, residuals: Array | None = None) -> Array:
        """The d that minimises ‖r + J d‖² + μ dᵀ diag(JᵀJ) d while p + d keeps to the bounds.

        Away from the bounds it is d = −(JᵀJ + μ diag(JᵀJ))⁻¹ Jᵀr.
        """
        from scipy.optimize import lsq_linear

        residuals = self.residuals if residuals is None else residuals
        step, live = np.zeros(len(self.values)), self.sensitivities > 0
        length = np.linalg.norm(residuals)
        if live.any() and length > 0:
            # With every column and r of norm 1, the solver's absolute tolerances make sense.
            units = length / self.sensitivities[live]
            down, up = (self.low - self.values)[live], (self.high - self.values)[live]
            matrix = np.vstack([self._normalised, math.sqrt(damping) * np.eye(len(units))])
            target = np.concatenate([-residuals / length, np.zeros(len(units))])
            found = lsq_linear(matrix, target, (down / units, up / units), method="bvls")
            step[live] = np.choose(found.active_mask.astype(int) + 1, [down, found.x * units, up])
        return step

    def moved(self, step: Array) -> Array:
        """p + d, which rounding must neither carry past a bound nor leave just short of it."""
        inside = np.clip(self.values + step, self.low, self.high)
        inside = np.where(step <= self.low - self.values, self.low, inside)
        return np.where(step >= self.high - self.values, self.high, inside)

    @property
    def _normalised(self) -> Array:
        live = self.sensitivities > 0
        return self.jacobian[:, live] / self.sensitivities[live]

    @cached_property
    def _inverse(self) -> Array:
        """(JᵀJ)⁻¹ for normalised columns, by singular values so that it is huge, never absent."""
        _, singular, directions = np.linalg.svd(self._normalised, full_matrices=False)
        return (directions.T / np.maximum(singular, 1e-12) ** 2) @ directions

    def unit_errors(self) -> Array:
        """√diag (JᵀJ)⁻¹: the standard errors if the residuals have variance 1."""
        errors, live = np.full(len(self.values), np.inf), self.sensitivities > 0
        errors[live] = np.sqrt(np.diag(self._inverse)) / self.sensitivities[live]
        return errors

    def correlations(self) -> Array:
        """The estimates' correlation matrix; NaN beside a parameter without effect."""
        matrix, live = np.full(2 * self.values.shape, np.nan), self.sensitivities > 0
        spread = np.sqrt(np.diag(self._inverse))
        matrix[np.ix_(live, live)] = np.clip(self._inverse / np.outer(spread, spread), -1, 1)
        np.fill_diagonal(matrix, 1.0)
        return matrix
