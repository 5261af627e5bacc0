"""The linearised problem: a Jacobian of low rank, the evidence, and the Gauss-Newton Hessian."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from fracdolfinx.core.arrays import Array
from fracdolfinx.inverse.fields.prior import Prior, Smoothing

MAX_RANK = 300
# Probes at a time; and the information, summed over all directions, that may be left out. A
# direction with the information 1 is known as well from the data as from the prior.
_PROBES, _NEGLIGIBLE = 3, 0.3
_WEIGHTS, _LENGTHS = (0.25, 1e4), (0.03, 2.0)


class LowRank(NamedTuple):
    """J ≈ basisᵀ rows, where the basis is orthonormal and rows = basis J is exact.

    What it leaves out is information, so standard deviations from it are never too small.

    Attributes:
        is_cut: It has `MAX_RANK` rows, and needed more.
    """

    basis: Array
    rows: Array
    is_cut: bool


def low_rank(
    times: Callable[[Array], Array],
    transposed: Callable[[Array], Array],
    deviations: Array,
    count: int,
    full: int,
    scatter: float,
) -> LowRank:
    """By the randomised range finder, with draws from a prior with these deviations.

    Args:
        times, transposed: J v and Jᵀ w.
        deviations: Of the coordinates.
        count, scatter: Of the residuals.
        full: The greatest rank that J can have.
    """
    rng, basis = np.random.default_rng(0), np.empty((0, count))
    missed = [math.inf] * _PROBES
    while len(basis) < min(full, MAX_RANK) and np.mean(missed[-_PROBES:]) > _NEGLIGIBLE:
        image = times(deviations * rng.standard_normal(len(deviations)))
        whole = np.linalg.norm(image)
        for _ in range(2):
            image -= (basis @ image) @ basis
        missed.append(float(image @ image) / scatter**2)
        if np.linalg.norm(image) <= 1e-12 * whole:
            break
        basis = np.vstack([basis, image / np.linalg.norm(image)])
    rows = np.reshape([transposed(w) for w in basis], (len(basis), len(deviations)))
    return LowRank(basis, rows, len(basis) == MAX_RANK < full)


def likeliest(
    prior: Prior,
    jacobian: LowRank,
    a: Array,
    residuals: Array,
    last: Mapping[str, Smoothing],
    least_scatter: float,
) -> tuple[dict[str, Smoothing], float]:
    """The smoothing and the scatter s with the greatest evidence, in the model linearised at a.

    There, basis r − rows a is normal with the covariance rows V rowsᵀ + s² I, and the rest of r
    with s² I.
    """
    seen = jacobian.basis @ residuals
    data, others = seen - jacobian.rows @ a, len(residuals) - len(seen)
    rest = max(float(residuals @ residuals - seen @ seen), 0.0)

    def named(logs: Array) -> dict[str, Smoothing]:
        pairs = np.exp(logs[1:]).reshape(-1, 2).tolist()
        return {name: Smoothing(*pair) for name, pair in zip(last, pairs, strict=True)}

    def deviance(logs: Array) -> float:
        square = math.exp(2 * logs[0])
        # The triangle has the singular values of the whole, which squaring would lose.
        root = np.linalg.qr((jacobian.rows * np.sqrt(prior.variances(named(logs)))).T, mode="r")
        _, values, vectors = np.linalg.svd(root)
        spread = values**2 + square
        inside = np.sum((vectors @ data) ** 2 / spread + np.log(spread))
        return float(inside) + rest / square + others * 2 * logs[0]

    greatest = max(math.sqrt(np.mean(residuals**2)), least_scatter)
    guess = min(max(math.sqrt(rest / max(others, 1)), least_scatter), greatest)
    bounds = np.log([(least_scatter, 2 * greatest), *[_WEIGHTS, _LENGTHS] * len(last)])
    starts = {(guess, *np.ravel(s).tolist()) for s in ([*last.values()], [Smoothing()] * len(last))}
    found = (
        optimize.minimize(deviance, np.log(start), bounds=bounds, options={"eps": 1e-5})
        for start in sorted(starts)
    )
    best = min(found, key=lambda result: result.fun).x
    return named(best), math.exp(best[0])


class Posterior:
    """The inverse of the Hessian JᵀJ/s² + V⁻¹ is V^½ (I − P diag(σ²/(1 + σ²)) Pᵀ) V^½.

    Here σ and P are the singular values and the right vectors of J V^½/s.

    Attributes:
        variances, scatter: V and s.
        freedom: How many numbers the data determine, Σ σ²/(1 + σ²).
    """

    def __init__(self, jacobian: LowRank, variances: Array, scatter: float) -> None:
        self.jacobian, self.variances, self.scatter = jacobian, variances, scatter
        self._roots = np.sqrt(variances)
        whitened = jacobian.rows * (self._roots / scatter)
        _, values, self._vectors = np.linalg.svd(whitened, full_matrices=False)
        self._shrinking = 1 - 1 / np.hypot(1, values)
        self.freedom = float(np.sum(values**2 / (1 + values**2)))

    def _shrunk(self, vector: Array) -> Array:
        return vector - (self._shrinking * (self._vectors @ vector)) @ self._vectors

    def root(self, vector: Array) -> Array:
        """R v, where R Rᵀ is the inverse of the Hessian."""
        return self._roots * self._shrunk(vector)

    def root_transposed(self, vector: Array) -> Array:
        """Rᵀ v."""
        return self._shrunk(self._roots * vector)

    def shift(self, change: Array) -> Array:
        """How far the best a moves if the residuals change so."""
        gradient = (self.jacobian.basis @ change) @ self.jacobian.rows / self.scatter**2
        return -self.root(self.root_transposed(gradient))

    def at_points(self, prior: Prior) -> Array:
        """The variance of each z."""
        total = prior.at_points(self.variances)
        left = total.copy()
        for shrinking, vector in zip(self._shrinking, self._vectors, strict=True):
            left -= shrinking * (2 - shrinking) * prior.to_points(self._roots * vector) ** 2
        return np.maximum(left, 1e-15 * total)
