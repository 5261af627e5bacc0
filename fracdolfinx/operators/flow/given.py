"""Checking a velocity that the user supplies, and repairing one that only just fails."""

import warnings

import numpy as np

from fracdolfinx.coefficients.quantities import Samples
from fracdolfinx.core.arrays import Array, Mask
from fracdolfinx.core.errors import describe_point
from fracdolfinx.core.parallel import any_rank, greatest, together
from fracdolfinx.fem.space import Space, stiffness
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.operators.boundaries import facet_rule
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
        samples: The velocity at the quadrature points.
        is_water: The model has an inflow or a well, so a divergence is probably not meant.

    Attributes:
        diverges: The last velocity did, so that u may leave the range of its data.
        repaired: Some velocity has been.
        warns: Of the next divergence.
    """

    def __init__(self, space: Space, domain: Domain, samples: Samples, is_water: bool) -> None:
        self._space, self._samples, self.warns = space, samples, is_water
        self.warns |= samples.quantity.field.discontinuous and space.dim > 1
        self.gradients = Gradients(space)
        self._rule, self._normals = facet_rule(space, domain.exterior, [])
        # Unchecked, since a velocity need not be finite where the run has no use for it.
        self._on_boundary = samples.quantity.field.bind(self._rule.points)
        touched = space.accumulate(self._rule.unknowns, self._rule.local(np.ones(1), absolute=True))
        self._outer = space.exchange.sum(touched) > 0
        self.diverges = self.repaired = False

    def solve(self, t: float, pumped: Array, wells: Mask, injecting: Array) -> Water:
        """For the present samples, and what `Edges.pumping` gives."""
        space, velocity, outer = self._space, self._samples.full(), self._outer
        with together(space.comm), np.errstate(all="ignore"):
            outward = np.nan_to_num(
                (self._on_boundary(t) * self._normals).sum(axis=0), posinf=0, neginf=0
            )
        supply, passing = self.gradients.supply(velocity)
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
            water = self._projected(velocity, supply + pumped, pumped, np.abs(outward))
            change, size = (self._integral(v) for v in (water.velocity - velocity, velocity))
            if change <= _SLIGHT * size:
                self.diverges, self.repaired = False, True
                return water
        if self.diverges and self.warns:
            self._warn(t, defect * (self._spread(wells.astype(float), 2) == 0), through)
        return Water(velocity)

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
        rough, lasting = (
            self._samples.quantity.field.discontinuous,
            self._total(self._spread(inside, _SWEEPS)),
        )
        if count:
            return lasting < _CANCELLED * self._total(inside) and (rough or count < _FEW * inner)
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
