"""Bringing u within its bounds by moving what exceeds them to the nodes nearby.

The steps stay linear, in any scheme and with any memory or tensor, and the limiter acts on what
they give. Fed back, it would add an error of first order in time, and wear the peaks down.
"""

import numpy as np
from numpy.typing import NDArray

from fracdolfinx.coefficients.quantities import extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import global_range
from fracdolfinx.fem.space import Space

# How often an excess is handed to the neighbours, and how often the rest to all the fronts.
_SWEEPS, _ROUNDS = 4, 3
# As shares of the range: an excess that is merely cut off, and the room that a full node claims,
# so that an excess can cross a plateau.
_ROUNDING, _LEAST_ROOM = 1e-12, 1e-6
_UNDERFLOWING = 1e-250


class Limiter:
    """Conserves the stored mass, and leaves the Dirichlet unknowns alone. Collective."""

    def __init__(self, space: Space, fixed: NDArray[np.intp]) -> None:
        self._space, self._fixed = space, fixed

    def limit(self, u: Array, weights: Array, bounds: tuple[float, float]) -> tuple[Array, float]:
        """u within the bounds, of which either may be infinite, with the same Σ weights u.

        Returns:
            That, and the mass for which the whole domain has no room.
        """
        space, (low, high) = self._space, bounds
        least, greatest = global_range(space.comm, extremes(u))
        beyond, kept = max(low - least, greatest - high), u.clip(low, high)
        span = max(greatest - least, beyond)
        if beyond <= max(_ROUNDING * span, _UNDERFLOWING):
            return kept, 0.0
        excess, holds = weights * (u - kept), np.maximum(weights, 0.0)
        holds[self._fixed] = 0.0
        for _ in range(_SWEEPS):
            u, stuck = kept.copy(), np.zeros(len(u))
            for side, room in ((np.maximum, high - kept), (np.minimum, kept - low)):
                room = room.clip(_LEAST_ROOM * span, span) * (holds > 0)
                given, nearby = side(excess, 0.0), space.neighbour_sum(holds * room)
                stuck += given * (nearby == 0)
                u += room * space.neighbour_sum(given / np.where(nearby > 0, nearby, np.inf))
            kept = u.clip(low, high)
            excess = holds * (u - kept) + stuck
        left = self._total(excess)
        for _ in range(_ROUNDS):
            # Neither clean nor saturated water takes any.
            room = np.minimum(high - kept, kept - low) * (holds > 0)
            whole = self._total(holds * room)
            share = float(np.clip(left / (whole or np.inf), -1, 1))
            kept, left = kept + share * room, left - share * whole
            if abs(share) < 1:
                break
        return kept, left

    def _total(self, amounts: Array) -> float:
        return self._space.comm.allreduce(float(amounts[: self._space.owned].sum()))
