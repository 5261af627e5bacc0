"""Element vectors and mass matrices of a few cells, by quadrature on plain arrays."""

import numpy as np

from fracdolfinx.core.arrays import Array, Indices, Uniform
from fracdolfinx.core.combination import evaluated
from fracdolfinx.fem.space import Space
from fracdolfinx.fem.streamline import Tests
from fracdolfinx.mesh.points import tabulate


class CellRule:
    """The space's quadrature rule in some owned cells. Nothing here communicates.

    Attributes:
        unknowns, positions: Where their element vectors and matrices go.
        volumes: What each point stands for, shape (cells, points per cell).
    """

    def __init__(self, space: Space, cells: Indices) -> None:
        self._space, self._cells, (reference, weights) = space, cells, space.rule
        self._points, self._table = (
            space.points(reference, cells),
            tabulate(space.element, reference, 1),
        )
        self.unknowns = space.unknowns[cells]
        self.positions = space.pattern.positions(self.unknowns)
        self.volumes = space.volumes(self._points, weights).reshape(len(cells), len(weights))

    def tested(self, tests: Tests) -> Array:
        """ψ_i at the points: shape (points per cell, i), and under SUPG with the cells in front."""
        if not tests:
            return self._table[0]
        count = self.volumes.shape[1]
        places = (self._cells.astype(np.intp)[:, None] * count + np.arange(count)).ravel()
        flow = evaluated(tests["velocity"], places)
        shape = (1, 1) if isinstance(flow, Uniform) else self.volumes.shape
        flow = np.asarray(flow).reshape(self._space.dim, *shape).transpose(1, 2, 0)
        along = np.linalg.inv(self._points.jacobians()) @ flow[..., None]
        upwinding = np.asarray(evaluated(tests["upwinding"], self._cells))[:, None, None]
        return self._table[0] + upwinding * (along * self._table[1:].transpose(1, 0, 2)).sum(axis=2)

    def loads(self, density: Array, tested: Array) -> Array:
        """(density, ψ_i) for each cell."""
        weights = self.volumes * density.reshape(self.volumes.shape)
        return weights @ tested if tested.ndim == 2 else (weights[:, None] @ tested)[:, 0]

    def matrices(self, density: Array, tested: Array) -> Array:
        """(density φ_j, ψ_i) for each cell."""
        weights, basis = self.volumes * density.reshape(self.volumes.shape), self._table[0]
        if tested.ndim == 3:
            return (weights[..., None] * tested).transpose(0, 2, 1) @ basis
        pairs = (tested[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        return (weights @ pairs).reshape(self.positions.shape)

    def masses(self, tests: Tests) -> Array:
        """(φ_j, ψ_i) for each cell."""
        return self.matrices(np.ones(self.volumes.size), self.tested(tests))
