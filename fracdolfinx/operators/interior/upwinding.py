"""The parameter of streamline-upwind stabilisation (SUPG), and the derivatives it needs."""

import math

import basix
import numpy as np

from fracdolfinx.core.arrays import Array, Mask, PerCell, Uniform
from fracdolfinx.core.combination import Restricted
from fracdolfinx.core.compiled import compiled
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.points import Points, is_affine, polynomial_basis

# Of the greatest speed. The square of a slower one could underflow.
_STILL = 1e-100
_SIMPLICES = (basix.CellType.triangle, basix.CellType.tetrahedron)


class Upwinding:
    """Works on values at the quadrature points of all owned cells."""

    def __init__(self, space: Space, points: Points, always: bool) -> None:
        self._space, self.always = space, always
        self._inverse = np.linalg.inv(points.jacobians())
        self._mean_inverse = np.ascontiguousarray(self._inverse.mean(axis=1))
        basis = polynomial_basis(space.mesh, space.degree + 1, points.reference, derivatives=1)
        self._gradients = basis[1:] @ np.linalg.pinv(basis[0])
        self._is_simplex = space.mesh.basix_cell() in _SIMPLICES
        self._longest = math.inf
        if is_affine(space.mesh):
            self._longest = space.mesh.h(space.dim, space.cells).max(initial=0) / space.degree

    def may_act(self, speed: float, diffusivity: float) -> bool:
        """Whether δ can be positive, given the greatest speed and the least diffusivity."""
        return speed > 0 and (self.always or speed * self._longest > 2 * diffusivity)

    def parameter(self, velocity: Array, diffusivity: Array) -> Array:
        """δ = ξ h/(2|v|) from cell `means`, with h the node spacing along v and Pe = |v| h/(2K).

        ξ = max(0, 1 − 1/Pe) is the least that prevents oscillation, and leaves cells with Pe ≤ 1
        alone. With `always`, ξ = coth Pe − 1/Pe.
        """
        space, spread = self._space, np.asarray(diffusivity)
        return _parameter(
            self._mean_inverse,
            np.ascontiguousarray(velocity),
            np.ascontiguousarray(spread.reshape(math.prod(spread.shape[:-1]), spread.shape[-1])),
            float(space.degree),
            self._is_simplex,
            self.always,
            (0,) * space.dim,
        )

    def weights(self, velocity: Array, *spreads: Array) -> tuple[Array, ...]:
        """The w for which δ = max(0, w₀/|a| + Σ w_k k_k/a²), if v = a b and K = Σ k_k K_k.

        From the cell `means` of b and the K_k: w₀ = h/(2|b|), and w_k = −bᵀK_k b/|b|⁴.
        """
        flow = np.broadcast_to(velocity, (len(velocity), len(self._inverse)))
        size = np.sqrt((flow * flow).sum(axis=0))
        inverse = np.divide(
            1, size, out=np.zeros(len(size)), where=size > _STILL * size.max(initial=0)
        )
        unit = flow * inverse
        along = [np.einsum("ic,ijc,jc->c", unit, k, unit) if k.ndim == 3 else k for k in spreads]
        first = self.parameter(velocity, np.zeros(1)) * (inverse > 0)
        return first, *(-k * inverse**2 for k in along)

    def caution(self, velocity: Array) -> Array:
        """A factor on δ for a rough flow, in which the whole of it lets some modes grow.

        It is 2/√15, which gives the least phase error in 1D, times the square of the rate at which
        the mean flow crosses the cell over the greatest at any point.
        """
        count = len(self._inverse) * len(self._space.rule[1])
        flow = (
            np.broadcast_to(velocity, (len(velocity), count))
            .reshape(len(velocity), len(self._inverse), len(self._space.rule[1]))
            .transpose(1, 2, 0)
        )
        along = (self._inverse @ flow[..., None])[..., 0]
        mean, greatest = self._crossings(along.mean(axis=1)), self._crossings(along).max(axis=1)
        return 2 / np.sqrt(15) * (mean / (greatest + 1e-300)) ** 2

    def _crossings(self, along: Array) -> Array:
        """The node spacings crossed per time, from the velocity in reference coordinates."""
        if self._is_simplex:
            crossings = (np.abs(along).sum(axis=-1) + np.abs(along.sum(axis=-1))) / 2
        else:
            crossings = np.abs(along).max(axis=-1)
        return crossings * self._space.degree

    def divergence(self, values: Array) -> Array:
        """∇· of the cellwise polynomial through the values; for a scalar, its gradient."""
        dim, cells, points = self._space.dim, len(self._inverse), self._gradients.shape[1]
        total = np.zeros(values.shape[1:] if values.ndim > 1 else (dim, len(values)))
        for i in range(dim):
            part = values[i] if values.ndim > 1 else values
            by_cell = part.reshape(*part.shape[:-1], cells, points)
            slope = sum(
                by_cell @ g.T * self._inverse[:, :, j, i] for j, g in enumerate(self._gradients)
            )
            total[... if values.ndim > 1 else i] += np.reshape(slope, part.shape)
        return total

    def means(self, values: Array) -> Array:
        """Over each cell, or one for all if the values are `Uniform`."""
        if isinstance(values, Uniform | PerCell):
            return np.array(values)
        weights = self._space.rule[1]
        per_cell = values.reshape(*values.shape[:-1], len(self._inverse), len(weights))
        return per_cell @ (weights / weights.sum())


def positive_part(amplitudes: Array, weights: tuple[Array, ...]) -> Restricted:
    """δ from its `Upwinding.weights`."""
    return Restricted(amplitudes, weights, _are_positive(amplitudes, weights))


@compiled
def _are_positive(amplitudes: Array, weights: tuple[Array, ...]) -> Mask:
    first = weights[0]
    active = np.empty(len(first), dtype=np.bool_)
    for c in range(len(first)):
        total = (1 - 1e-12) * amplitudes[0] * first[c]
        for k in range(1, len(weights)):
            total += amplitudes[k] * weights[k][c]
        active[c] = total > 0
    return active


@compiled
def _parameter(
    inverse: Array,
    velocity: Array,
    diffusivity: Array,
    degree: float,
    is_simplex: bool,
    always: bool,
    axes: tuple[int, ...],
) -> Array:
    dim, upwinding = len(axes), np.zeros(len(inverse))
    for c in range(len(inverse)):
        v, k = min(c, velocity.shape[1] - 1), min(c, diffusivity.shape[1] - 1)
        square = total = sizes = greatest = 0.0
        for j in range(dim):
            along = 0.0
            for i in range(dim):
                along += inverse[c, j, i] * velocity[i, v]
            square += velocity[j, v] ** 2
            total, sizes, greatest = total + along, sizes + abs(along), max(greatest, abs(along))
        crossings = degree * ((sizes + abs(total)) / 2 if is_simplex else greatest)
        spread = diffusivity[0, k]
        if len(diffusivity) > 1:
            spread = 0.0
            for i in range(dim):
                for j in range(dim):
                    spread += velocity[i, v] * diffusivity[i * dim + j, k] * velocity[j, v]
            spread /= square
        # This is 1/Pe. Rounding may leave a diffusivity of 0 just below that.
        ratio = 2 * crossings * max(spread, 0.0) / square
        share = (1 / math.tanh(1 / ratio) if always else 1.0) - ratio
        if ratio < 1e4 and share > 1e-12:
            upwinding[c] = share / (2 * crossings)
    return upwinding
