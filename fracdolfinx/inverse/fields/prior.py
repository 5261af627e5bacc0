"""The smoothing: a Gaussian prior of Matérn type, which is diagonal in cosines over the box."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, require_count
from fracdolfinx.inverse.adjoint.unknowns import Unknowns

MAX_POINTS_AN_AXIS = 2049
# The deviations in z of a field's mean and of a plain parameter, which leave them to the data.
_OF_MEAN, _OF_PARAMETER = 2.0, 10.0
# Matérn's ν.
_SMOOTHNESS = 2.5
# A start on a bound would lie at infinity, so it is moved in by this share of the range.
_INSIDE, _TOUCHING = 0.05, 1e-12
# Cosines are flat at their ends, so they span this share of the box more on each side.
_MARGIN = 1 / 3


class Smoothing(NamedTuple):
    """Of a field in z: 1/variance about its mean, and correlation length over the box's side."""

    weight: float = 4.0
    length: float = 0.4


class _Cosines(NamedTuple):
    """A field's part of a, the shape of that, and where the pilot points lie in its wider grid."""

    place: slice
    shape: tuple[int, ...]
    inside: tuple[slice, ...]


class Prior:
    """Coordinates a without bounds, each with a variance of its own.

    A value is low + (high − low)/(1 + e^{−z}), or in log scale the same for the logarithms. For a
    field, z less its start is part of a wider grid, whose orthonormal cosine transform is a.

    Building it is collective, and refuses a size of which `copies` would not fit in memory.

    Attributes:
        fields: The blocks that have axes.
        size: Of a. The plain parameters come first, as in x.
        means: The place in a of each field's mean.
    """

    def __init__(self, unknowns: Unknowns, start: Array, copies: int) -> None:
        self._unknowns, self._log = unknowns, unknowns.is_log
        self.fields = {name: block for name, block in unknowns.blocks.items() if block.shape}
        for name, block in unknowns.blocks.items():
            if not np.isfinite(block.bounds).all():
                raise InputError(f"beside fit.fields, fit.parameters.{name} needs finite bounds")
            for count in block.shape:
                require_count(f"fit.fields.{name}.points", count, 2, MAX_POINTS_AN_AXIS)
        self.size = self._plain = len(unknowns.blocks) - len(self.fields)
        self._cosines: dict[str, _Cosines] = {}
        for name, block in self.fields.items():
            margins = [(round(_MARGIN * n), n) for n in block.shape]
            shape = tuple(n + 2 * margin for margin, n in margins)
            place = slice(self.size, self.size + math.prod(shape))
            inside = tuple(slice(margin, margin + n) for margin, n in margins)
            self._cosines[name], self.size = _Cosines(place, shape, inside), place.stop
        self.means = [cosines.place.start for cosines in self._cosines.values()]
        unknowns.require_room(copies * self.size // unknowns.size)
        self._low = self._scaled(unknowns.low)
        self._range = self._scaled(unknowns.high) - self._low
        shares = (self._scaled(start) - self._low) / self._range
        touches = np.minimum(shares, 1 - shares) <= _TOUCHING
        self._start = special.logit(np.where(touches, shares.clip(_INSIDE, 1 - _INSIDE), shares))

    def _scaled(self, x: Array) -> Array:
        return np.log(x, out=np.array(x, float), where=self._log)

    def shares(self, a: Array) -> Array:
        """How far each value is from its low bound to its high one."""
        return special.expit(self._start + self.to_points(a))

    def values(self, a: Array) -> Array:
        """The vector x."""
        x = self._low + self._range * self.shares(a)
        return np.exp(x, out=x, where=self._log).clip(self._unknowns.low, self._unknowns.high)

    def slopes(self, a: Array) -> Array:
        """dx/dz."""
        share = self.shares(a)
        return self._range * share * (1 - share) * np.where(self._log, self.values(a), 1.0)

    def deviations(self, a: Array, of_z: Array) -> Array:
        """Those of x, as a quarter of the interval into which z ± 2 deviations maps."""
        ends = (self.values(a + self.to_cosines(side * of_z)) for side in (2, -2))
        return np.subtract(*ends) / 4

    def to_points(self, a: Array) -> Array:
        """From cosines to pilot points."""
        fields = (
            fft.idctn(a[place].reshape(shape), norm="ortho")[inside]
            for place, shape, inside in self._cosines.values()
        )
        return np.concatenate([a[: self._plain], *fields], axis=None)

    def to_cosines(self, z: Array) -> Array:
        """Its transpose, which `to_points` undoes."""
        parts = [z[: self._plain]]
        for name, block in self.fields.items():
            wide = np.zeros(self._cosines[name].shape)
            wide[self._cosines[name].inside] = z[block.place].reshape(block.shape)
            parts.append(fft.dctn(wide, norm="ortho"))
        return np.concatenate(parts, axis=None)

    def levels(self) -> Iterator[Array]:
        """For each name, the change of a that raises all its z by 1."""
        yield from np.eye(self._plain, self.size)
        for place, shape, _ in self._cosines.values():
            yield np.eye(1, self.size, place.start)[0] * math.sqrt(math.prod(shape))

    def roughness(self, name: str, a: Array, variances: Array) -> float:
        """Σ a²/V over a field's cosines but its mean: about how many of them the data determine."""
        return float(np.sum((a**2 / variances)[self._cosines[name].place][1:]))

    def variances(self, smoothing: Mapping[str, Smoothing]) -> Array:
        """Of each a."""
        variances = np.full(self.size, _OF_PARAMETER**2)
        for name, (place, shape, _) in self._cosines.items():
            variances[place] = _spectrum(shape, self.fields[name].shape, smoothing[name])
            variances[place.start] = _OF_MEAN**2 * math.prod(shape)
        return variances

    def at_points(self, variances: Array) -> Array:
        """The variance of each z, for independent a."""
        parts = [variances[: self._plain]]
        for place, shape, inside in self._cosines.values():
            values = variances[place].reshape(shape)
            for count, own in zip(shape, inside, strict=True):
                squares = fft.dct(np.eye(count)[:, own], axis=0, norm="ortho") ** 2
                values = np.tensordot(values, squares, (0, 0))
            parts.append(values)
        return np.concatenate(parts, axis=None)


def _spectrum(wide: tuple[int, ...], shape: tuple[int, ...], smoothing: Smoothing) -> Array:
    """(2ν + (π ℓ k)²)^{−ν − d/2} for k ≠ 0 half waves in the box, scaled to the mean 1/weight."""
    waves = [np.arange(count) * (n - 1) / count for count, n in zip(wide, shape, strict=True)]
    squares = reduce(np.add.outer, [k**2 for k in waves]).ravel()
    power = _SMOOTHNESS + len(shape) / 2
    spectrum = (2 * _SMOOTHNESS + (np.pi * smoothing.length) ** 2 * squares) ** -power
    spectrum[0] = 0.0
    return spectrum / (spectrum.mean() * smoothing.weight)
