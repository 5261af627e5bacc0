"""Noticing when a step's matrix must be rewritten, and when its preconditioner is out of date."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.compiled import compiled, entry
from fracdolfinx.solvers.pointwise import PointwiseTerms
from fracdolfinx.spatial.space import Space
from fracdolfinx.spatial.transport import Transport
from fracdolfinx.temporal.weights import Values

# A preconditioner serves until the numbers that it was built from have moved by this share.
_DRIFT = 0.4


class Change(NamedTuple):
    """How the matrix differs from the last one.

    Attributes:
        operator: A has changed, and not only the density.
        large: Since the last large change, the density somewhere or the size of A has drifted.
        symmetric: The mass term is symmetric.
    """

    operator: bool
    large: bool
    symmetric: bool


class MatrixWatch:
    """Follows the ingredients of M diag(density) + blend A. Collective."""

    def __init__(self, space: Space, transport: Transport) -> None:
        self._space, self._transport = space, transport
        self._version, self._blend, self._layout, self._trace = -1, 0.0, [0], 0.0
        self._last: list[Values] = []
        self._settled: list[Values] = []
        self._settled_operator = (0.0, False)

    def compare(self, terms: list[PointwiseTerms], blend: float) -> Change | None:
        """The change that these terms bring, or None if the matrix stays as it is."""
        operator = self._version != self._transport.version
        if operator:
            self._version = self._transport.version
            diagonal = self._transport.matrix[self._space.pattern.diagonal]
            self._trace = self._space.comm.allreduce(np.abs(diagonal).sum())
        layout, densities = [id(term.sites) for term in terms], [term.density for term in terms]
        changed = drifted = layout != self._layout
        skew = False
        for i, term in enumerate(terms):
            # Scaling the columns of the mass matrix one by one spoils its symmetry.
            skew |= term.sites.is_nodal and isinstance(term.density, np.ndarray)
            if not drifted:
                count = len(term.sites.volumes)
                found = _compare(term.density, self._last[i], self._settled[i], count)
                changed, drifted = changed or found[0], found[1]
        if self._space.comm.size > 1:
            flags = np.array([changed, drifted, skew], dtype=np.int32)
            self._space.comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
            changed, drifted, skew = map(bool, flags)
        if not (changed or operator or blend != self._blend):
            return None
        self._layout, self._last, self._blend = layout, densities, blend
        size, (settled, was_skew) = blend * self._trace, self._settled_operator
        large = drifted or skew != was_skew or abs(size - settled) > _DRIFT * max(size, settled)
        if large:
            self._settled, self._settled_operator = densities, (size, skew)
        return Change(operator, large, not skew)


@compiled
def _compare(density: Values, last: Values, settled: Values, count: int) -> tuple[bool, bool]:
    """Whether the density differs from the last one, and whether it has drifted anywhere."""
    changed = drifted = 0
    for i in range(count):
        here, then = entry(density, i), entry(settled, i)
        drifted += abs(here - then) > _DRIFT * max(abs(here), abs(then))
    for i in range(count):
        if entry(density, i) != entry(last, i):
            changed = 1
            break
    return changed > 0, drifted > 0
