"""Schemes in which u is one polynomial on a step, and the equation holds at each of its nodes."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.core.arrays import Array
from fracdolfinx.schemes.scheme import Feature, Scheme
from fracdolfinx.temporal.derivatives import Order
from fracdolfinx.temporal.kernels import Kernel, PowerLaw


class StagePolynomial:
    """Linear maps from Z to the polynomial p of degree s with p(0) = 0 and p(c_j) = Z_j.

    Attributes:
        nodes: c, which rises to c_s = 1.
        slopes: slopes[i] @ Z are the `Slopes` of p on [0, c_i].
        rates: rates @ Z is p′ at the nodes.
    """

    def __init__(self, nodes: Sequence[float]) -> None:
        self.nodes, count = np.array(nodes), len(nodes)
        # The integrals of Legendre's polynomials from the step's start, in powers of ξ.
        integrals = legendre.legint(np.eye(count), lbnd=-1) / 2
        self._powers = np.arange(count + 1)
        self._integrals = np.zeros((count + 1, count))
        for k, column in enumerate(integrals.T):
            self._integrals[: k + 2, k] = legendre.leg2poly(column[: k + 2])
        self._whole = np.linalg.inv(self._integrated(self.nodes))
        self._last = np.eye(count)[-1]
        self.rates = self._slope_at(self.nodes)
        x, weights = legendre.leggauss(count)
        project = legendre.legvander(x, count - 1).T * weights * (np.arange(count)[:, None] + 0.5)
        self.slopes = np.array([c * project @ self._slope_at(c * (1 + x) / 2) for c in nodes])

    def _integrated(self, shares: Array) -> Array:
        return (2 * shares[:, None] - 1) ** self._powers @ self._integrals

    def _slope_at(self, shares: Array) -> Array:
        return legendre.legvander(2 * shares - 1, len(self.nodes) - 1) @ self._whole

    def at(self, shares: Array) -> Array:
        """The matrix that gives p at these shares of the step, which may lie outside it."""
        return self._integrated(shares) @ self._whole

    def from_end(self, shares: Array) -> Array:
        """The matrix that gives p(share) − p(1)."""
        return self.at(shares) - self._last

    def weights(self, stage: int, kernel: Kernel, order: Order, length: float) -> Array:
        """The part of D^γ u at a stage that arises within a step of this length, as weights on Z.

        Returns:
            A row for each Z_j, with a column for each point if the order has one.
        """
        moments = kernel.newest_moments(order, self.nodes.item(stage) * length, len(self.nodes))
        return self.slopes[stage].T @ np.array(moments)


polynomial_at = cache(StagePolynomial)


class Collocation(Scheme):
    """Collocation at the given nodes, of which the last is 1.

    Attributes:
        polynomial: The interpolant of a step.
    """

    features = frozenset(Feature) - {Feature.L1_FORMULAS}
    most_growth, growth_limit = 4.0, 0.5

    def __init__(self, nodes: Sequence[float]) -> None:
        self.nodes, self.degree = tuple(nodes), len(nodes)
        self.polynomial = polynomial_at(self.nodes)
        self.shares = tuple(np.linalg.inv(self.polynomial.rates)[-1].tolist())

    @cached_property
    def rate_weight(self) -> float:
        """The geometric mean of the eigenvalues of p ↦ p′."""
        return float(np.linalg.det(self.polynomial.rates) ** (1 / self.stages))

    def order(self, has_storage: bool, exponent: float) -> float:
        """About s + 1 − γ, which is at least s."""
        return self.degree + 0.5

    def matrix(self, order: float) -> Array:
        """The weights of D^γ, for γ in [0, 2], on a step of length 1."""
        if order > 1:
            return self.matrix(order - 1) @ self.polynomial.rates
        stages = range(self.stages)
        return np.array([self.polynomial.weights(i, PowerLaw(), order, 1.0) for i in stages])
