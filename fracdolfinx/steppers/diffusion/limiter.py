"""Keeping u within its bounds by moving what exceeds them to the nodes nearby.

A step is solved as it is, in any scheme and with any memory or tensor. Only the nodes that are
out of bounds and their neighbours then change, so a front stays as sharp as the step made it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.coefficients.quantities import extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import global_range
from fracdolfinx.fem.space import Space

# How often an excess is handed to the neighbours, and how often the rest to all the fronts.
_SWEEPS, _ROUNDS = 4, 3
# As shares of the range: what rounding may exceed it by, and the room that a full node claims, so
# that an excess can cross a plateau.
_ROUNDING, _LEAST_ROOM = 1e-13, 1e-6


class Limiter:
    """Conserves Σ capacity_i u_i, the part of the step's uptake that depends on u. Collective."""

    def __init__(self, space: Space, fixed: NDArray[np.intp]) -> None:
        self._space, self._links = space, np.abs(space.mass)
        self._free = np.ones(space.size)
        self._free[fixed] = 0.0

    def limit(
        self, stages: Array, capacities: Callable[[], list[Array]], bounds: tuple[float, float]
    ) -> tuple[Array, float] | None:
        """Bring u at each stage within the bounds.

        Args:
            stages: A row of u for each.
            capacities: Gives this rank's share of the derivative of the uptake by each row.
            bounds: Either may be infinite.

        Returns:
            What to add to the stages, and this rank's share of the uptake for which the whole
            domain has no room. None if they are within the bounds as they are.
        """
        space, (low, high) = self._space, bounds
        least, greatest = global_range(space.comm, extremes(stages.ravel()))
        span = min(high, greatest) - max(low, least)
        if max(low - least, greatest - high) <= _ROUNDING * span:
            return None
        *inner, weights = (space.exchange.sum(share.copy()) * self._free for share in capacities())
        span, changes, owed = max(span, 1e-300), np.empty_like(stages), np.zeros(space.size)
        for i, capacity in enumerate(inner):
            changes[i] = self._within(stages[i], weights, 0.0, bounds, span)[0] - stages[i]
            owed -= capacity * changes[i]
        last, left = self._within(stages[-1], weights, owed, bounds, span)
        changes[-1] = last - stages[-1]
        return changes * self._free, left * (space.comm.rank == 0)

    def _within(
        self,
        u: Array,
        weights: Array,
        owed: Array | float,
        bounds: tuple[float, float],
        span: float,
    ) -> tuple[Array, float]:
        """u within the bounds with Σ weights u larger by Σ owed, and what is missing of that."""
        space, (low, high) = self._space, bounds
        holds = np.maximum(weights, 0.0)
        inverse = np.divide(1.0, holds, out=np.zeros(len(u)), where=holds > 0)
        kept = u.clip(low, high)
        excess = weights * (u - kept) + owed
        for _ in range(_SWEEPS):
            u, stuck = kept.copy(), np.zeros(len(u))
            for side, room in ((np.maximum, high - kept), (np.minimum, kept - low)):
                room = holds * room.clip(_LEAST_ROOM * span, span)
                given, nearby = side(excess, 0.0), self._around(room)
                stuck += given * (nearby == 0)
                u += inverse * room * self._around(given / np.where(nearby > 0, nearby, np.inf))
            kept = u.clip(low, high)
            excess = holds * (u - kept) + stuck
        left = space.comm.allreduce(float(excess[: space.owned].sum()))
        for _ in range(_ROUNDS):
            # Neither clean nor saturated water takes any.
            room = np.minimum(high - kept, kept - low) * (holds > 0)
            whole = space.comm.allreduce(float((holds * room)[: space.owned].sum()))
            share = float(np.clip(left / (whole or np.inf), -1, 1))
            kept, left = kept + share * room, left - share * whole
            if abs(share) < 1:
                break
        return kept, left

    def _around(self, values: Array) -> Array:
        return self._space.exchange.sum(self._space.pattern.multiply(self._links, values))
