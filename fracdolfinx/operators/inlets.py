"""Noticing flow that enters where no condition says what it carries.

What enters there is the boundary's own value, which only a layer of width K/|v| ties to the
inside. Where the cells are wider than that, any undershoot flows in for ever.
"""

import warnings

import numpy as np

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import describe_point
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.points import Points

# Of the greatest speed: what a computed flow along a wall may leak through it.
_LEAK = 0.05


class InletWatch:
    """Watches the points of one boundary, and warns once. Building and checking are collective."""

    def __init__(
        self, space: Space, label: str, points: Points, normals: Array, diffusivity: Field
    ) -> None:
        self._comm, self._label, self._normals = space.comm, label, normals
        self._x, self.warned = points.x[: space.dim], False
        # Unchecked, since a diffusivity need not be finite on the boundary itself.
        self._diffusivity, self._is_tensor = diffusivity.bind(points), bool(diffusivity.shape)
        self._spacing = space.mesh.h(space.dim, points.cell_of) / space.degree

    def check(self, t: float, influx: Array, speed: float, dispersivity: float) -> None:
        """Warn where the cell Péclet number of `influx`, −v·n less any transfer, exceeds 1."""
        if self.warned or not any_rank(self._comm, influx.max(initial=0) > _LEAK * speed):
            return
        with together(self._comm), np.errstate(all="ignore"):
            spread = self._diffusivity(t)
            if self._is_tensor:
                spread = (self._normals[:, None] * spread * self._normals).sum(axis=(0, 1))
        unsettled = (influx > _LEAK * speed) & (
            influx * (self._spacing - 2 * dispersivity) > 2 * spread
        )
        places = self._comm.allreduce(sorted(self._x[:, unsettled].T.tolist())[:1])
        if places:
            self.warned = True
            warnings.warn(
                f"the flow enters through {self._label}, near "
                f"{describe_point(min(places))}, and no condition says what it "
                "carries. Diffusion is too weak for these cells to settle that, so u may be far "
                "off; set an inflow there (inflow = 0 for clean water), or a value",
                stacklevel=2,
            )
