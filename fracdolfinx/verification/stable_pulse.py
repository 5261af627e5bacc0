"""The exact solution of a Gaussian pulse under advection, diffusion and superdiffusion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array


@dataclass(frozen=True)
class StablePulse:
    """p_t + V·∇p − d Δp + ν (−Δ)^{α/2} p = 0 in all of space, from a Gaussian of unit mass.

    The Fourier transform of p is exp(−(σ²/2 + d t) |ξ|² − ν t |ξ|^α), about a centre that moves
    with V.

    Attributes:
        variance: σ² at t = 0.
        order: α.
        weight: ν.
        diffusivity: d.
        velocity: V, which also gives the dimension: 1, 2 or 3.
    """

    variance: float
    order: float
    weight: float
    diffusivity: float = 0.0
    velocity: tuple[float, ...] = (0.0,)

    def __call__(self, x: Array, t: float) -> Array:
        """p at the points `x`, for a pulse that starts at the origin."""
        offsets = [x[axis] - v * t for axis, v in enumerate(self.velocity)]
        return self.profile(np.linalg.norm(offsets, axis=0), t)

    def profile(self, distance: Array, t: float) -> Array:
        """p at a distance from the centre, by the radial Fourier integral."""
        dim = len(self.velocity)
        spread = self.variance / 2 + self.diffusivity * t
        highest = math.sqrt(40 / spread)
        reach = float(np.max(distance, initial=0.0))
        # Panels of about a wavelength, graded towards ξ = 0, where |ξ|^α is not smooth.
        even = np.linspace(0, highest, int(highest * reach / 8) + 16)
        edges = np.concatenate([[0], even[1] * 4.0 ** np.arange(-16, 0), even[1:]])
        nodes, weights = np.polynomial.legendre.leggauss(16)
        half = np.diff(edges)[:, None] / 2
        xi = (edges[:-1, None] + half * (nodes + 1)).ravel()
        transform = np.exp(-spread * xi**2 - self.weight * t * xi**self.order)
        sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        terms = (
            (half * weights).ravel() * transform * xi ** (dim - 1) * sphere / (2 * math.pi) ** dim
        )
        wave = (np.cos, special.j0, lambda z: np.sinc(z / math.pi))[dim - 1]

        def integral(radii: Array) -> Array:
            blocks = np.array_split(radii, len(radii) // 1024 + 1)
            return np.concatenate([wave(np.outer(block, xi)) @ terms for block in blocks])

        samples = int(4 * highest * reach) + 32
        if np.size(distance) <= samples:
            return integral(np.ravel(distance)).reshape(np.shape(distance))
        # p has no wavenumber above `highest`, so a spline through fewer points is as good.
        from scipy.interpolate import make_interp_spline

        radii = np.linspace(0, reach + 1 / highest, samples)
        return make_interp_spline(radii, integral(radii), k=9)(distance)
