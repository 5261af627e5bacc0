"""Forms under SUPG, as a fixed linear map from its parameter δ to their values."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array, Indices, Mask
from fracdolfinx.core.combination import Combination, Input, Restricted, combine
from fracdolfinx.core.compiled import compiled
from fracdolfinx.fem.space import Integrand, Space, load, weighted_mass

# The inputs "velocity" and "upwinding" of the test function v + δ b·∇v; none for plain v.
Tests = Mapping[str, Input]
# Taking cells out of a sum leaves its rounding, which an amplitude may magnify at most this much.
_MOST_GROWTH = 1e3


class TestedForm:
    """The mass matrix, or the load of a density, for a test function that changes. Collective."""

    __test__ = False

    def __init__(self, space: Space, density: Array | None = None) -> None:
        self._space = space
        self._integrand: Integrand = weighted_mass if density is None else load
        self._inputs = {} if density is None else {"density": density}
        self._assemble = space.matrix if density is None else space.vector
        self._plain = space.mass if density is None else None
        self._terms: tuple[Array, ...] = ()
        self._tensors: list[Array] = []
        self._streamline = StreamlineTerms(space)

    def __call__(self, tests: Tests) -> Array:
        """The values, which the caller leaves as they are."""
        space, velocity = self._space, tests.get("velocity")
        if tests and not isinstance(velocity, Combination):
            return self._assemble(self._integrand, {**self._inputs, **tests})
        if self._plain is None:
            self._plain = self._assemble(self._integrand, self._inputs)
        if not isinstance(velocity, Combination):
            return self._plain
        if [*map(id, velocity.terms)] != [*map(id, self._terms)]:
            self._terms = velocity.terms
            self._tensors = [
                space.cell_tensors(self._integrand, self._inputs | {"along": term})
                for term in velocity.terms
            ]
        return self._streamline.added_to(
            Combination.of(self._plain),
            tests["upwinding"],
            Combination(velocity.amplitudes, tuple(self._tensors)),
        )


class StreamlineTerms:
    """Σ_cells δ Σ_k a_k T_k, for element matrices or element vectors T_k. Nothing communicates.

    If δ is Σ_m α_m w_m in its active cells, it keeps each Σ_active w_m T_k. A step then only visits
    the cells that have joined or left.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._given: tuple[Array, ...] = ()
        self._sums: list[Array] = []
        self._active: Mask = np.zeros(0, dtype=bool)
        self._least = np.zeros(0)

    def added_to(self, others: Combination, upwinding: Input, tensors: Combination) -> Array:
        """The sum with these other values, as a new array."""
        if not isinstance(upwinding, Restricted):
            values = combine(others.amplitudes, others.terms)
            self._add(np.asarray(upwinding), self._space.cells, tensors, values)
            return values
        self._follow(upwinding, tensors.terms, len(others.terms[0]))
        amplitudes = np.outer(upwinding.amplitudes, tensors.amplitudes).ravel()
        return combine(np.append(others.amplitudes, amplitudes), [*others.terms, *self._sums])

    def _follow(self, upwinding: Restricted, tensors: tuple[Array, ...], size: int) -> None:
        given, sizes = (*upwinding.terms, *tensors), np.abs(upwinding.amplitudes)
        is_new = [*map(id, given)] != [*map(id, self._given)]
        if is_new or (sizes > _MOST_GROWTH * self._least).any():
            self._given, self._least = given, sizes
            self._active = np.zeros(len(upwinding.active), dtype=bool)
            self._sums = [np.zeros(size) for _ in range(len(upwinding.terms) * len(tensors))]
        cells = np.flatnonzero(upwinding.active != self._active).astype(np.int32)
        self._active, self._least = upwinding.active, np.minimum(self._least, sizes)
        if len(cells):
            signs, pairs = (
                np.where(self._active[cells], 1.0, -1.0),
                product(upwinding.terms, tensors),
            )
            for (weights, tensor), values in zip(pairs, self._sums, strict=True):
                self._add(signs * weights[cells], cells, Combination.of(tensor), values)

    def _add(self, weights: Array, cells: Indices, tensors: Combination, values: Array) -> None:
        space, rank = self._space, tensors.terms[0].ndim - 1
        places = space.positions if rank == 2 else space.unknowns.view(np.uint32)
        size = space.element.dim**rank
        flat = tuple(tensor.reshape(-1, size) for tensor in tensors.terms)
        _scatter(weights, cells, tensors.amplitudes, flat, places.reshape(-1, size), values)


@compiled
def _scatter(
    weights: Array,
    cells: Indices,
    amplitudes: Array,
    tensors: tuple[Array, ...],
    places: NDArray,
    values: Array,
) -> None:
    for n, c in enumerate(cells):
        if weights[n] == 0:
            continue
        for i in range(places.shape[1]):
            entry = 0.0
            for k in range(len(tensors)):
                entry += amplitudes[k] * tensors[k][c, i]
            values[places[c, i]] += weights[n] * entry
