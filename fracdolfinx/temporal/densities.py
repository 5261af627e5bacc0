"""Quadrature over the order, for a density that may be narrow, jump, or be singular at an end."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError

Density = Callable[[float], float]
Rule = tuple[Array, Array]

_PANELS, _POINTS_A_PANEL, _MOST_PANELS = 256, 10, 3000
# The relative errors in the mass: sought; beyond which the density is refused; and within which
# the Legendre rule stands.
_SOUGHT, _ACCEPTED, _AGREEING = 1e-11, 1e-6, 1e-10


def legendre_rule(density: Density, low: Array | float, high: Array | float, points: int) -> Rule:
    """The Gauss-Legendre points between each pair of ends, and their weights times the density."""
    nodes, weights = leggauss(points)
    half = (np.reshape(high, (-1, 1)) - np.reshape(low, (-1, 1))) / 2
    orders = (np.reshape(low, (-1, 1)) + half * (1 + nodes)).ravel()
    return orders, (half * weights).ravel() * [density(g) for g in orders]


def checked_rule(density: Density, low: float, high: float, plain: Rule) -> Rule:
    """`plain` if it has the density's mass and mean; else the Gauss rule of the density itself."""
    edges = np.linspace(low, high, 2 * _PANELS + 1)
    if plain[1].any() and _agree(legendre_rule(density, edges[:-1], edges[1:], 6), plain):
        return plain
    from scipy.integrate import quad_vec

    def inside(order: float) -> float:
        return density(np.float64(order)) if low < order < high else 0.0

    breaks = edges[2:-2:2]
    mass, error, found = quad_vec(
        inside, low, high, 0, _SOUGHT, limit=_MOST_PANELS, points=breaks, full_output=True
    )
    lows, highs = found.intervals.T
    # What lies within a few floats of a pole says how much more lies beyond them.
    error += found.integrals[highs - lows < 64 * np.spacing(highs)].sum()
    if not error <= _ACCEPTED * mass:
        raise InputError(
            f"the density cannot be integrated between the orders {low:g} and {high:g}: its mass "
            f"is {mass:.6g} ± {error:.1g}. It must be finite, apart from a mild singularity"
        )
    orders, shares = legendre_rule(inside, lows, highs, _POINTS_A_PANEL)
    if _agree((orders, shares), plain) or not shares.any():
        return plain
    return _gauss_rule(orders[shares > 0], shares[shares > 0], len(plain[0]))


def _agree(fine: Rule, plain: Rule) -> bool:
    misses = fine[1].sum() - plain[1].sum(), fine[1] @ fine[0] - plain[1] @ plain[0]
    return bool(np.abs(misses).max() <= _AGREEING * fine[1].sum())


def _gauss_rule(orders: Array, shares: Array, points: int) -> Rule:
    """The rule with the first 2 × points moments of a finer one, by Lanczos's process."""
    basis = np.sqrt(shares / shares.sum())[None]
    while len(basis) < min(points, len(orders)):
        vector = orders * basis[-1]
        # Twice, since once leaves rounding that grows.
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        if (norm := np.linalg.norm(vector)) < 1e-12:
            break
        basis = np.vstack([basis, vector / norm])
    nodes, vectors = np.linalg.eigh((basis * orders) @ basis.T)
    return np.clip(nodes, orders.min(), orders.max()), shares.sum() * vectors[0] ** 2
