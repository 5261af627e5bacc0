"""Checking a velocity that the user supplies, and repairing one that only just fails."""

import warnings

import numpy as np

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.core.arrays import Array, Mask
from fracdolfinx.core.combination import Combination, Input, combine, evaluated
from fracdolfinx.core.errors import describe_point
from fracdolfinx.core.parallel import any_rank, greatest, together
from fracdolfinx.fem.space import Space, stiffness
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.operators.boundaries import facet_rule, normal_part
from fracdolfinx.operators.flow.water import Gradients, Water, shares_of_nodes, solve_heads

# A node's defect counts from this share of the water that passes it, or of this share of the most.
_DEFECT, _STAGNANT = 1e-4, 1e-6
# Defects are noise if so many sweeps of averaging leave this share of them.
_SWEEPS, _CANCELLED = 6, 0.35
# A formula's noise comes from a singularity, and so shows at this share of the nodes at most.
_FEW = 0.25
# Of the water that crosses the boundary, what may appear or vanish inside without a warning.
_TOLERATED = 0.01
# A repair changes the velocity by this share at most, on average.
_SLIGHT = 0.05
# Of cells, beyond which the velocity of a well is smooth.
_RINGS = 3


class GivenVelocity:
    """Compares −(v, ∇φ_i) with what the boundary and the wells bring to each node. Collective.

    A velocity from computed heads, or a singular one, fails by defects that cancel among
    neighbours. It is projected onto the discretely solenoidal fields, and its weak fluxes replace
    v·n. A velocity that really diverges is left as it is, since ∇·(v u) means what it says.

    Args:
        space, domain: Of the run.
        field: The velocity.
        is_water: The model has an inflow or a well, so a divergence is probably not meant.

    Attributes:
        diverges: The last velocity did, so that u may leave the range of its data.
        repaired: Some velocity has been.
        warns: Of the next divergence.
    """

    def __init__(self, space: Space, domain: Domain, field: Field, is_water: bool) -> None:
        self._space, self._field, self.warns = space, field, is_water
        self.warns |= field.discontinuous and space.dim > 1
        self.gradients = Gradients(space)
        self._rule, self._normals = facet_rule(space, domain.exterior, [])
        # Unchecked, since a velocity need not be finite where the run has no use for it.
        self._on_boundary = field.bind(self._rule.points)
        touched = space.accumulate(self._rule.unknowns, self._rule.local(np.ones(1), absolute=True))
        self._outer = space.exchange.sum(touched) > 0
        self.diverges = self.repaired = False
        self._last: tuple[Combination, Water] | None = None
        self._supplies: tuple[tuple[Array, ...], list[tuple[Array, Array]]] = ((), [])

    def solve(self, t: float, velocity: Input, pumping: tuple[Array, Mask, Array] | None) -> Water:
        """For its values at time t, and what `Edges.pumping` gives if there are wells."""
        if pumping is not None:
            return self._check(t, velocity, *pumping)
        if (
            self._last
            and isinstance(velocity, Combination)
            and velocity.terms is self._last[0].terms
        ):
            return _scaled(self._last[1], velocity, self._last[0].amplitudes.item())
        none = np.zeros((3, self._space.size))
        water, self._last = self._check(t, velocity, none[0], none[0] > 0, none[1:]), None
        # Every test and the repair are the same for any multiple of one field.
        if (
            isinstance(velocity, Combination)
            and len(velocity.terms) == 1
            and velocity.amplitudes[0]
        ):
            self._last = velocity, water
            return _scaled(water, velocity, velocity.amplitudes.item())
        return water

    def _check(self, t: float, given: Input, pumped: Array, wells: Mask, injecting: Array) -> Water:
        space, outer = self._space, self._outer
        with together(space.comm), np.errstate(all="ignore"):
            outward = normal_part(self._on_boundary(t), self._normals)
            outward[~np.isfinite(outward)] = 0.0
        supply, passing = self._supply(given)
        crossing = space.accumulate(self._rule.unknowns, self._rule.local(outward))
        defect, passing = (
            space.exchange.sum(supply + crossing + pumped),
            space.exchange.sum(passing),
        )
        if any_rank(space.comm, injecting.any()):
            injected = self._injected(defect, injecting)
            defect, pumped = defect - space.exchange.sum(injected.copy()), pumped - injected
        most = greatest(space.comm, passing.max(initial=0))
        faulty = np.abs(defect) > _DEFECT * (passing + _STAGNANT * most)
        through = self._total(space.exchange.sum(crossing)) / 2 + most
        # On a fine mesh, a real divergence is small at every node.
        self.diverges = (
            any_rank(space.comm, faulty.any()) or self._total(defect) > _DEFECT * through
        )
        if self.diverges and self._is_noise(defect * ~outer, faulty, through):
            velocity = self._full(given)
            water = self._projected(velocity, supply + pumped, pumped, np.abs(outward))
            gap = evaluated(water.velocity) - velocity
            change, size = (self._integral(v) for v in (gap, velocity))
            if change <= _SLIGHT * size:
                self.diverges, self.repaired = False, True
                return water
        if self.diverges and self.warns:
            self._warn(t, defect * (self._spread(wells.astype(float), 2) == 0), through)
        return Water(given)

    def _full(self, velocity: Input) -> Array:
        return np.broadcast_to(evaluated(velocity), (self._space.dim, self.gradients.volumes.size))

    def _supply(self, velocity: Input) -> tuple[Array, Array]:
        """`Gradients.supply`, once for each term."""
        if not isinstance(velocity, Combination):
            return self.gradients.supply(self._full(velocity))
        if velocity.terms is not self._supplies[0]:
            self._supplies = velocity.terms, [self._supply(term) for term in velocity.terms]
        supplies, passings = zip(*self._supplies[1], strict=True)
        return combine(velocity.amplitudes, supplies), combine(abs(velocity.amplitudes), passings)

    def _total(self, values: Array | Mask) -> float:
        return self._space.comm.allreduce(float(np.abs(values[: self._space.owned]).sum()))

    def _integral(self, velocity: Array) -> float:
        speed = np.sqrt((velocity**2).sum(axis=0))
        return self._space.comm.allreduce(float(speed @ self.gradients.volumes.ravel()))

    def _injected(self, defect: Array, wells: Array) -> Array:
        """A well's rate says nothing of its water, so that is what springs up in the cells around.

        Args:
            defect: At the nodes.
            wells: This rank's share of each node's part in some well; and 1 + that well's number.
        """
        space, (shares, labels) = self._space, wells
        labels = space.exchange.max(labels).copy()
        for _ in range(_RINGS):
            near = np.zeros(space.size)
            np.maximum.at(near, space.unknowns, labels[space.unknowns].max(axis=1, keepdims=True))
            labels = np.where(labels > 0, labels, space.exchange.max(near))
        numbers, count = labels.astype(int), int(greatest(space.comm, labels.max(initial=0))) + 1
        own = np.bincount(numbers[: space.owned], defect[: space.owned], count)
        water, whole = space.comm.allreduce(np.array([own, np.bincount(numbers, shares, count)]))
        return shares * (np.maximum(water, 0) / np.where(whole > 0, whole, 1))[numbers]

    def _spread(self, amounts: Array, sweeps: int) -> Array:
        """Amounts at the nodes, after each has shared its own among its neighbours so often."""
        whole = self._space.neighbour_sum(np.ones(self._space.size))
        for _ in range(sweeps):
            amounts = self._space.neighbour_sum(amounts / whole)
        return amounts

    def _is_noise(self, inside: Array, faulty: Mask, through: float) -> bool:
        count, inner = self._total(faulty & ~self._outer), self._total(~self._outer)
        rough = self._field.discontinuous
        if count and not (rough or count < _FEW * inner):
            return False
        lasting = self._total(self._spread(inside, _SWEEPS))
        if count:
            return lasting < _CANCELLED * self._total(inside)
        # Only the walls leak. With few nodes inside, that may be all that a divergence shows.
        enough = inner > _SWEEPS or (rough and inner > 0)
        return enough and self._total(faulty) > 0 and lasting <= _DEFECT * through

    def _projected(self, velocity: Array, defect: Array, pumped: Array, crossing: Array) -> Water:
        """v − |v| ∇p, with p = 0 on the boundary. The factor spares the slow layers."""
        space, rule = self._space, self._rule
        speed = np.sqrt((velocity**2).sum(axis=0))
        least = _STAGNANT * greatest(space.comm, speed.max(initial=0))
        matrix = space.matrix(stiffness, {"diffusivity": speed + least})
        potential = solve_heads(space, matrix, -defect, self._outer, np.zeros(space.size))
        velocity = velocity - (speed + least) * self.gradients.of(potential)
        supply = self.gradients.supply(velocity)[0]
        (shares,) = shares_of_nodes(space, [rule], [crossing + least])
        return Water(velocity, supply, shares * space.exchange.sum(supply + pumped)[rule.unknowns])

    def _warn(self, t: float, defect: Array, through: float) -> None:
        space = self._space
        if self._total(defect) <= _TOLERATED * through:
            return
        self.warns, worst = False, np.argsort(np.abs(defect))[-1:]
        found = [(abs(defect[i]), space.nodes.x[: space.dim, i].tolist()) for i in worst]
        place = describe_point(max(space.comm.allreduce(found))[1])
        warnings.warn(
            f"the velocity has a divergence, greatest near {place} at t = {t:g}: water appears or "
            "vanishes inside the domain, and dilutes or concentrates u. Unless that is meant, let "
            "[flow] compute the velocity",
            stacklevel=2,
        )


def _scaled(water: Water, velocity: Combination, amplitude: float) -> Water:
    """The water for a velocity of one term, from that for another amplitude."""
    if water.supply is None:
        return Water(velocity)
    factor = velocity.amplitudes / amplitude
    repaired = Combination(factor, Combination.of(water.velocity).terms)
    return Water(repaired, factor * water.supply, factor * water.entering)
