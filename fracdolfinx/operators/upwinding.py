"""The parameter of streamline-upwind stabilisation (SUPG), and the derivatives it needs."""

import basix
import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.points import Points, polynomial_basis


class Upwinding:
    """Works on values at the quadrature points of all owned cells."""

    def __init__(self, space: Space, points: Points) -> None:
        self._space = space
        self._inverse = np.linalg.inv(points.jacobians())
        basis = polynomial_basis(space.mesh, space.degree + 1, points.reference, derivatives=1)
        self._gradients = basis[1:] @ np.linalg.pinv(basis[0])

    def parameter(self, velocity: Array, diffusivity: Array, always: bool) -> Array:
        """δ = ξ h/(2|v|) per cell, with h the node spacing along the flow and Pe = |v| h/(2K).

        ξ = max(0, 1 − 1/Pe) is the least that prevents oscillation, and leaves cells with Pe ≤ 1
        alone. With `always`, ξ = coth Pe − 1/Pe.
        """
        flow, spread = self._cell_mean(velocity), self._cell_mean(diffusivity)
        crossings = self._crossings(np.einsum("cji,ic->cj", self._inverse.mean(axis=1), flow))
        square = (flow**2).sum(axis=0)
        with np.errstate(all="ignore"):
            if spread.ndim == 3:
                spread = np.einsum("ic,ijc,jc->c", flow, spread, flow) / square
            peclet = square / (2 * crossings * spread)
            share = 1 / np.tanh(peclet) - 1 / peclet if always else 1 - 1 / peclet
            return np.where((peclet > 1e-4) & (share > 1e-12), share / (2 * crossings), 0.0)

    def caution(self, velocity: Array) -> Array:
        """A factor on δ for a rough flow, in which the whole of it lets some modes grow.

        It is 2/√15, which gives the least phase error in 1D, times the square of the rate at which
        the mean flow crosses the cell over the greatest at any point.
        """
        flow = velocity.reshape(
            len(velocity), len(self._inverse), len(self._space.rule[1])
        ).transpose(1, 2, 0)
        along = (self._inverse @ flow[..., None])[..., 0]
        mean, greatest = self._crossings(along.mean(axis=1)), self._crossings(along).max(axis=1)
        return 2 / np.sqrt(15) * (mean / (greatest + 1e-300)) ** 2

    def _crossings(self, along: Array) -> Array:
        """The node spacings crossed per time, from the velocity in reference coordinates."""
        if self._space.mesh.basix_cell() in (basix.CellType.triangle, basix.CellType.tetrahedron):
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

    def _cell_mean(self, values: Array) -> Array:
        weights = self._space.rule[1]
        per_cell = values.reshape(*values.shape[:-1], len(self._inverse), len(weights))
        return per_cell @ (weights / weights.sum())
