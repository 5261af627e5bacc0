"""The fractional Laplacian as an `Operator`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracdolfinx.coefficients.parser import constant
from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import global_range, together
from fracdolfinx.fem.system import CorrectionSystem
from fracdolfinx.operators.laplacian.solver import NonlocalSolver
from fracdolfinx.operators.laplacian.term import FractionalLaplacian, require_order
from fracdolfinx.operators.laplacian.toeplitz import FractionalStiffness
from fracdolfinx.operators.operator import Operator, Setting

_ORDER, _WEIGHT = "fractional_laplacian.order", "fractional_laplacian.weight"


class BoxLaplacian(Operator):
    """ν (−Δ)^{α/2} u on a uniform box, with u = 0 outside. It has no matrix: FFTs apply it."""

    def __init__(self, term: FractionalLaplacian, setting: Setting) -> None:
        space, scope, times, lattice = setting
        assert lattice is not None
        order = require_order(constant(_ORDER, term.order, scope.parameters))
        weight = Quantity(_WEIGHT, scope.field(_WEIGHT, term.weight), low=0.0)
        self.quantities, self.constants = [weight], {_ORDER: order}
        self._space, self._samples = space, Samples(weight, space.nodes)
        for t in times:
            self.update(t)
        self._stiffness = FractionalStiffness(lattice, order)
        # Its product with u is the rate at which jumps carry u out of the domain, for ν = 1.
        self._escape = self._stiffness.apply(np.ones(space.owned))

    def update(self, t: float) -> None:
        if self._samples.quantity.field.uniform:
            self._weight = float(self._samples.at(t))
            return
        with together(self._space.comm):
            self._samples.at(t)
        least, self._weight = global_range(self._space.comm, self._samples.range)
        if self._weight - least > 1e-12 * self._weight:
            raise InputError(
                f"{_WEIGHT} ranges from {least:g} to {self._weight:g} over the domain at "
                f"t = {t:g}; it may vary in time but not in space"
            )

    def apply(self, u: Array) -> Array:
        image, owned = np.zeros(len(u)), self._space.owned
        image[:owned] = self._weight * self._stiffness.apply(u[:owned])
        return image

    def apply_transpose(self, v: Array) -> Array:
        return self.apply(v)

    def rates(self, u: Array) -> dict[str, float]:
        return {"jumps": -self._weight * self._escape.dot(u[: self._space.owned])}

    def make_solver(self, system: CorrectionSystem, options: Mapping[str, Any]) -> NonlocalSolver:
        return NonlocalSolver(system, self._stiffness, lambda: self._weight, options)
