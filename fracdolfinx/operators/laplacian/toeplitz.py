"""The fractional Laplacian as a matrix-free PETSc operator, and its preconditioner.

Every rank gathers the whole lattice and transforms it: the FFTs are not distributed.
"""

import itertools
import math
from functools import cached_property, reduce

import numpy as np
from petsc4py import PETSc
from scipy import fft

from fracdolfinx.core.arrays import Array
from fracdolfinx.mesh.lattice import Lattice
from fracdolfinx.operators.laplacian.entries import circulant_symbol, toeplitz_entries


class FractionalStiffness:
    """H_ij = ((−Δ)^{α/2} φ_j, φ_i) for the interior nodes, applied by FFT in O(n) memory."""

    def __init__(self, lattice: Lattice, order: float) -> None:
        self.lattice = lattice
        padded = [fft.next_fast_len(n, real=True) for n in lattice.cells]
        entries = toeplitz_entries(order, lattice.spacing, padded)
        symbol = circulant_symbol(entries, order, lattice.spacing)
        self._periods = [2 * n for n in padded]
        self._symbol, self.diagonal = symbol, float(entries.flat[0])
        for axis, period in enumerate(self._periods[:-1]):
            k = np.arange(period)
            self._symbol = self._symbol.take(np.minimum(k, period - k), axis=axis)
        if tuple(padded) != lattice.cells:
            entries = entries[tuple(slice(n) for n in lattice.shape)]
            symbol = circulant_symbol(entries, order, lattice.spacing)
        #: The eigenvalues of the matrix nearest to H that the sine transform makes diagonal.
        self.sine_eigenvalues: Array = symbol[lattice.interior]

    def local_equivalent(self) -> tuple[float, float]:
        """The r and c with which r − c Δ acts like H on the longest and on the shortest wave."""
        h, cosines = np.array(self.lattice.spacing), np.cos(np.pi / np.array(self.lattice.cells))
        stiffness = np.sum((2 + 2 * cosines) / (h**2 * (2 - cosines) / 3))
        longest = self.sine_eigenvalues.flat[0] / np.prod(h * (2 + cosines) / 3)
        shortest = self.sine_eigenvalues.flat[-1] / np.prod(h * (2 - cosines) / 3)
        return float(longest), float(max(shortest - longest, 0.0) / stiffness)

    def apply(self, owned: Array) -> Array:
        """H u on this rank's own unknowns, and zero on the boundary. Collective."""
        lattice = self.lattice
        return lattice.owned_from_interior(self.convolve(lattice.gather(owned)[lattice.interior]))

    def convolve(self, inner: Array) -> Array:
        """H u from the values at the interior nodes."""
        # Axis by axis, so that lines which are all padding are never transformed.
        leading = list(enumerate(self._periods[:-1]))
        spectrum = fft.rfft(inner, self._periods[-1])
        for axis, period in reversed(leading):
            spectrum = fft.fft(spectrum, period, axis=axis, overwrite_x=True)
        spectrum *= self._symbol
        for axis, _ in leading:
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
            spectrum = spectrum[(*[slice(None)] * axis, slice(inner.shape[axis]))]
        return fft.irfft(spectrum, self._periods[-1])[..., : inner.shape[-1]]


class StepOperator:
    """S + ν H, where S leaves the boundary uncoupled: a PETSc Python matrix context."""

    def __init__(self, sparse: PETSc.Mat, stiffness: FractionalStiffness) -> None:
        self.sparse = sparse
        self.stiffness = stiffness
        self.weight = 0.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = (S + ν H) x."""
        self.sparse.mult(x, y)
        if self.weight:
            y.array[:] += self.weight * self.stiffness.apply(x.array_r)

    def as_matrix(self) -> PETSc.Mat:
        """The PETSc matrix, which the caller destroys. Collective."""
        matrix = PETSc.Mat().createPython(self.sparse.getSizes(), self, comm=self.sparse.comm)
        return matrix.setUp()


class SinePreconditioner:
    """The inverse of the τ matrix of S + ν H: a PETSc Python preconditioner context.

    A τ matrix is one that the sine transform makes diagonal. With constant coefficients the
    symmetric part of S is one, and that of H is within a factor of H that does not depend on h.
    """

    def __init__(self, operator: StepOperator) -> None:
        self.lattice = operator.stiffness.lattice
        self.operator = operator
        self._inverse = np.empty(0)

    def update(self) -> None:
        """Follow a change in S or ν. Collective."""
        eigenvalues = self._sparse_eigenvalues()
        eigenvalues += self.operator.weight * self.operator.stiffness.sine_eigenvalues
        # A growth term can make the step indefinite; the preconditioner stays definite.
        size = np.abs(eigenvalues)
        self._inverse = 1 / np.maximum(size, 1e-16 * size.max() or 1.0)

    def contrast(self) -> float:
        """How many times stiffer the τ matrix is than the softest place, after `update`.

        The preconditioned residual understates the error there by this much. On short waves the
        diagonal shows it, and on long ones the row sums. Collective.
        """
        lattice, operator = self.lattice, self.operator
        ones, image = operator.sparse.createVecs()
        ones.set(1.0)
        operator.sparse.mult(ones, image)
        # Beside the boundary a row has lost some of its entries.
        sums = np.abs(lattice.gather(image.array_r)[(slice(2, -2),) * len(lattice.cells)])
        operator.sparse.getDiagonal(image)
        diagonal = np.abs(lattice.gather(image.array_r)[lattice.interior])
        ones.destroy()
        image.destroy()
        diagonal += operator.weight * operator.stiffness.diagonal
        short = diagonal.mean() / max(diagonal.min(), 1e-300)
        if not sums.size:
            return float(short)
        # The longest wave is a product of sines, so it weighs the rows by their squares.
        weights = reduce(np.multiply.outer, [waves[0, 1:-1] ** 2 for waves in self._waves])
        excess = np.sum(weights * (sums - sums.min())) * self._inverse.flat[0]
        return float(max(short, 1 / max(1 - excess, 1e-16)))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = τ⁻¹ x inside. The boundary's rows hold only a diagonal of their neighbours' size."""
        values = self.lattice.gather(x.array_r)
        inner = self.deconvolve(values[self.lattice.interior])
        values *= self._inverse.flat[-1]
        values[self.lattice.interior] = inner
        y.array[:] = self.lattice.owned(values)

    def deconvolve(self, inner: Array) -> Array:
        """τ⁻¹ x from the values at the interior nodes."""
        return fft.idstn(self._inverse * fft.dstn(inner, type=1), type=1, overwrite_x=True)

    @cached_property
    def _waves(self) -> list[Array]:
        """The longest and the shortest sine wave along each axis."""
        waves = []
        for n in self.lattice.cells:
            longest = math.sqrt(2 / n) * np.sin(np.pi * np.arange(1, n) / n)
            waves.append(np.array([longest, longest * (-1) ** np.arange(n - 1)]))
        return waves

    def _sparse_eigenvalues(self) -> Array:
        """A stencil of neighbours has a symbol linear in each cos θ_i, so 2^d waves give it all."""
        lattice, sparse = self.lattice, self.operator.sparse
        dim = len(lattice.cells)
        wave, image = sparse.createVecs()
        symbol = np.empty((2,) * dim)
        for corner in itertools.product(range(2), repeat=dim):
            factors = [waves[end] for waves, end in zip(self._waves, corner, strict=True)]
            wave.array[:] = lattice.owned_from_interior(reduce(np.multiply.outer, factors))
            sparse.mult(wave, image)
            symbol[corner] = wave.dot(image)
        wave.destroy()
        image.destroy()
        for n in lattice.cells:
            height = np.sin(np.pi * np.arange(1, n) / (2 * n)) ** 2
            share = (height - height[0]) / (np.ptp(height) or 1.0)
            symbol = np.tensordot(symbol, np.array([1 - share, share]), axes=(0, 0))
        return symbol
