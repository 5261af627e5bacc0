"""Forms under SUPG, as a fixed linear map from its parameter δ to their values."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.combination import Combination, Input
from fracdolfinx.core.compiled import compiled
from fracdolfinx.fem.space import Integrand, Space, load, weighted_mass

# The inputs "velocity" and "upwinding" of the test function v + δ b·∇v; none for plain v.
Tests = Mapping[str, Input]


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
        values = self._plain.copy()
        add_upwinding(space, tests, velocity.amplitudes, self._tensors, values)
        return values


def add_upwinding(
    space: Space,
    tests: Tests,
    amplitudes: Sequence[float] | Array,
    tensors: Sequence[Array],
    values: Array,
) -> None:
    """Add Σ_cells δ Σ_k a_k tensors_k, for element matrices or element vectors."""
    places = space.positions if tensors[0].ndim == 3 else space.unknowns.view(np.uint32)
    size = space.element.dim ** (tensors[0].ndim - 1)
    flat = tuple(tensor.reshape(-1, size) for tensor in tensors)
    upwinding = np.asarray(tests["upwinding"])
    _scatter(upwinding, np.asarray(amplitudes, float), flat, places.reshape(-1, size), values)


@compiled
def _scatter(
    weights: Array, amplitudes: Array, tensors: tuple[Array, ...], places: NDArray, values: Array
) -> None:
    for c in range(len(weights)):
        if weights[c] == 0:
            continue
        for i in range(places.shape[1]):
            entry = 0.0
            for k in range(len(tensors)):
                entry += amplitudes[k] * tensors[k][c, i]
            values[places[c, i]] += weights[c] * entry
