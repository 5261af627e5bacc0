"""The mass balance, boundary by boundary and well by well."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array, Indices
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.operators.boundaries import facets_by_name, nodes_on
from fracdolfinx.operators.transport import Transport
from fracdolfinx.steppers.diffusion.discretisation import Discretisation

# Of all that has crossed the boundary. Less than this is not listed as "other".
_ROUNDING = 1e-9


class Moment(NamedTuple):
    """The equation as it held at one stage of a step.

    Attributes:
        t, transport, state: Its time, its operator, and u.
        reactions: This rank's share of what entered at each Dirichlet unknown, per time.
        share: Of the step, that it stands for.
    """

    t: float
    transport: Transport
    state: Array
    reactions: Array
    share: float = 1.0


def dirichlet_shares(problem: Discretisation, parts: list[Indices]) -> Array:
    """For each set of facets, its share of each Dirichlet unknown's reaction. Collective."""
    space, transport = problem.space, problem.transport
    if not (conditions := transport.edges.values.facets):
        return np.zeros((len(parts), 0))
    fixed = np.concatenate(conditions)
    fixed = fixed[fixed < space.mesh.topology.index_map(space.dim - 1).size_local]
    sets = [*(np.intersect1d(part, fixed) for part in parts), np.setdiff1d(fixed, np.hstack(parts))]
    touches = np.array(
        [nodes_on(space, facets.astype(np.int32))[transport.fixed] for facets in sets]
    )
    return touches[:-1] / np.maximum(touches.sum(axis=0), 1)


class Ledger:
    """Sums what enters at every facet and well. All but `add` is collective."""

    def __init__(self, problem: Discretisation) -> None:
        self._problem, self._transport = problem, problem.transport
        self._places = problem.transport.edges.places
        self._is_idle = (
            problem.transport.edges.is_empty and not problem.transport.edges.values.facets
        )
        self.restore({})

    def add(self, moments: list[Moment], width: float) -> None:
        """Take in a step."""
        for _, transport, state, reactions, share in () if self._is_idle else moments:
            _add(
                self._entered, self._reacted, share * width, *transport.crossings, state, reactions
            )

    @cached_property
    def _boundaries(self) -> tuple[list[str], NDArray[np.intp], Array]:
        """Their names; the number of that of each facet, or their count; the Dirichlet shares."""
        model, space = self._problem.model, self._problem.space
        tables = [model.boundary, *([model.flow.boundary] if model.flow else [])]
        named = facets_by_name(
            model.domain, tables, everything=model.flow is None and not self._transport.symmetric
        )
        numbers = np.full(space.mesh.topology.index_map(space.dim - 1).size_local + 1, len(named))
        for i, facets in enumerate(named.values()):
            numbers[facets] = i
        return list(named), numbers, dirichlet_shares(self._problem, list(named.values()))

    def _sums(self) -> Array:
        """By boundary, then that of the facets without a name, and then by well."""
        (names, numbers, shares), places = self._boundaries, self._places
        count = len(names) + 1 + len(self._transport.edges.inner_names)
        parts = np.where(places < 0, len(names) - places, numbers[places.clip(0)])
        sums = np.bincount(parts, self._entered, count).astype(float)
        sums[: len(names)] += shares @ self._reacted
        return self._problem.space.comm.allreduce(sums) + self._earlier

    def report(self, through_boundary: float) -> dict[str, dict[str, float]]:
        """What has entered, given the total. What of that has no name is listed as "other"."""
        names, edges, sums = self._boundaries[0], self._transport.edges, self._sums().tolist()
        boundaries = dict(zip(names, sums, strict=False))
        other = through_boundary - sum(boundaries.values())
        if abs(other) > _ROUNDING * sum(map(abs, sums)):
            boundaries["other"] = boundaries.get("other", 0.0) + other
        inner = zip(edges.inner_names, edges.kinds, sums[len(names) + 1 :], strict=True)
        wells = {name: amount for name, kind, amount in inner if kind == "wells"}
        return {"balance_by_boundary": boundaries, "balance_by_well": wells}

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        return {"ledger": self._sums()}

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot. After one of release 0.1.0, the past has no names."""
        self._earlier = np.array(snapshot.get("ledger", 0.0), dtype=float)
        self._entered, self._reacted = (
            np.zeros(len(self._places)),
            np.zeros(len(self._transport.fixed)),
        )


@compiled
def _add(
    entered: Array,
    reacted: Array,
    duration: float,
    unknowns: NDArray,
    gain: Array,
    loss: Array,
    u: Array,
    reactions: Array,
) -> None:
    for i in range(len(entered)):
        entered[i] += duration * (gain[i] - loss[i] * u[unknowns[i]])
    for i in range(len(reacted)):
        reacted[i] += duration * reactions[i]
