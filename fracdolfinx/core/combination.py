"""Values at points that are a sum Σ a_k b_k, in which only the amplitudes a_k change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracdolfinx.core.arrays import Array, Mask, PerCell, Uniform
from fracdolfinx.core.compiled import compiled

# Of values at a time, so that they stay in the cache while each term is added.
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Combination:
    """Whatever is linear in it can be found once for each term, which never changes.

    Attributes:
        amplitudes: The a_k, the same on every rank.
        terms: The b_k, with the points last. Each may be `Uniform`.
    """

    amplitudes: Array
    terms: tuple[Array, ...]

    @staticmethod
    def of(values: "Input") -> "Combination":
        """Plain values are one term with the amplitude 1."""
        return values if isinstance(values, Combination) else Combination(np.ones(1), (values,))

    def __iter__(self) -> "zip[tuple[float, Array]]":
        return zip(self.amplitudes.tolist(), self.terms, strict=True)


@dataclass(frozen=True, eq=False)
class Restricted(Combination):
    """A combination with a value for each cell, which holds in the `active` ones; others have 0."""

    active: Mask


Input = Array | Combination


def evaluated(values: Input, points: np.ndarray | slice = slice(None)) -> Array:
    """At some of the points, or once if they are `Uniform`."""
    if not isinstance(values, Combination):
        return values if isinstance(values, Uniform) else values[..., points]
    parts = [a * np.asarray(evaluated(term, points)) for a, term in values]
    total = sum(parts[1:], parts[0])
    if isinstance(values, Restricted):
        return np.where(values.active[points], total, 0.0).view(PerCell)
    return total.view(Uniform) if all(isinstance(b, Uniform) for b in values.terms) else total


def combine(amplitudes: Sequence[float] | Array, arrays: Sequence[Array]) -> Array:
    """Σ a_k arrays_k as a new array, in one pass over contiguous arrays of one shape."""
    flat = tuple(array.reshape(-1) for array in arrays)
    return _combine(np.asarray(amplitudes, dtype=float), flat).reshape(arrays[0].shape)


@compiled
def _combine(amplitudes: Array, arrays: tuple[Array, ...]) -> Array:
    total = np.empty(len(arrays[0]))
    for first in range(0, len(total), _BLOCK):
        part, values, a = total[first : first + _BLOCK], arrays[0][first:], amplitudes[0]
        for i in range(len(part)):
            part[i] = a * values[i]
        for k in range(1, len(arrays)):
            values, a = arrays[k][first:], amplitudes[k]
            for i in range(len(part)):
                part[i] += a * values[i]
    return total
