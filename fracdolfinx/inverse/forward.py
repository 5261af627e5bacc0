"""From parameter values to predicted measurements, on one discretisation."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import chain

from mpi4py import MPI

import numpy as np

from fracdolfinx.errors import InputError, brief
from fracdolfinx.inverse.measurements import Measurements
from fracdolfinx.inverse.observer import Observer, require_within
from fracdolfinx.solvers.diffusion import Diffusion
from fracdolfinx.solvers.discretisation import graded_for
from fracdolfinx.solvers.method import Method
from fracdolfinx.solvers.solve import Grid, Model, solve, start
from fracdolfinx.temporal.grid import Array, AutoGradedGrid, TimeGrid

Builder = Callable[[dict[str, float]], Model]


class Forward:
    """Runs trials. Every method is collective.

    A grid that adapted to each trial would make the misfit jump between neighbouring values, so
    its levels are settled once, at the starting values.

    Attributes:
        grid: The time levels of every trial.
        trials: How many runs there have been.
    """

    def __init__(
        self,
        model: Model | Builder,
        grid: Grid,
        method: Method,
        data: Measurements,
        first: Mapping[str, float],
    ) -> None:
        self._given, self._method, self._data, self._names = model, method, data, list(first)
        self._observer: Observer | None = None
        self.trials = 0
        self._first = self._build(dict(first))
        if not isinstance(grid, Grid):
            raise InputError(f"the grid must be a TimeGrid, not {brief(grid)}")
        require_within(data, grid.start, grid.end)
        if isinstance(grid, AutoGradedGrid) and isinstance(self._first, Diffusion):
            grid = graded_for(self._first, grid, method.scheme)
        if not isinstance(grid, TimeGrid):
            grid = TimeGrid(np.unique(solve(self._first, grid, method=method).times))
        self.grid = grid

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh; known after the first trial."""
        return self._space.mesh.comm

    def _build(self, values: dict[str, float]) -> Model:
        if isinstance(self._given, Diffusion):
            return replace(self._given, parameters={**self._given.parameters, **values})
        made = self._given(values)
        if not isinstance(made, Model):
            raise InputError(f"the model's function returned {brief(made)}, not a model")
        return made

    def model(self, values: Array) -> Model:
        """The model with these values of the fitted parameters."""
        model, first = (
            self._build(dict(zip(self._names, values.tolist(), strict=True))),
            self._first,
        )
        if not (isinstance(model, Diffusion) and isinstance(first, Diffusion)):
            return model
        # A bare mesh gets a new Domain each time, and with it new forms.
        bare = not (model.domain.groups or first.domain.groups)
        if bare and model.domain is not first.domain and model.domain.mesh is first.domain.mesh:
            return replace(model, domain=first.domain)
        return model

    def __call__(self, values: Array, grid: TimeGrid | None = None) -> Array:
        """What the model predicts for each measurement."""
        grid = grid or self.grid
        self.trials += 1
        run = start(self.model(values), grid, self._method)
        with closing(run.states()) as states:
            # Entering the generator first means that a refusal below still frees the solver.
            initial = next(states)
            V = initial.u.function_space
            if self._observer is None:
                self._observer, self._space = Observer(V, self._data), V
            elif V.mesh is not self._space.mesh or V.ufl_element() != self._space.ufl_element():
                raise MovedMesh(
                    "the model's function must use one mesh and one degree for all trials; "
                    "make the mesh once, outside the function"
                )
            return self._observer(grid, chain([initial], states))


class MovedMesh(InputError):
    """A fault of the model's function, which no other parameter values would cure."""


def halved(grid: TimeGrid) -> TimeGrid:
    """The grid with every step cut in two."""
    levels = np.arange(grid.steps + 1)
    finer = np.arange(2 * grid.steps + 1) / 2
    points, elapsed = (np.interp(finer, levels, a) for a in (grid.points, grid.elapsed))
    return TimeGrid(points, elapsed=elapsed)
