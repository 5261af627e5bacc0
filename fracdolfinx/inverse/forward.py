"""From parameter values to predicted measurements, on one discretisation."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, OrderAboveOne, UnusedRate, brief
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.inverse.measurements import Measurements
from fracdolfinx.inverse.observer import Observer, require_within
from fracdolfinx.mesh.state import NodeWatch
from fracdolfinx.models.breakpoints import Model
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.transport import UNIT_STIFFNESS
from fracdolfinx.schemes.registry import best_for
from fracdolfinx.schemes.scheme import Feature
from fracdolfinx.steppers.setup import Grid, settled, start
from fracdolfinx.steppers.solve import solve
from fracdolfinx.stepping.run import Run
from fracdolfinx.temporal.grid import AdaptiveGrid, AutoGradedGrid, TimeGrid

T = TypeVar("T")
Builder = Callable[[dict[str, float]], Model]
_NEARBY = 0.05


class MovedMesh(InputError):
    """A fault of the model's function, which no other parameter values would cure."""


class Forward:
    """Runs trials. Every method is collective.

    A grid that adapted to each trial would make the misfit jump between neighbouring values, so
    its levels are settled at the starting values, and change only between searches.

    Attributes:
        grid: The time levels of every trial.
        method: With the scheme of every trial.
        trials: How many runs there have been.
        comm: The ranks that share the mesh.
    """

    def __init__(
        self,
        model: Model | Builder,
        grid: Grid,
        method: Method,
        data: Measurements,
        first: Mapping[str, float],
        component: Sequence[int] = (),
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"the grid must be a TimeGrid, not {brief(grid)}")
        require_within(data, grid.start, grid.end)
        self._given, self._data = model, data
        self._names, self._component = list(first), component
        self._first = made = self._build(dict(first))
        self._free_scheme, self._met_high_order = not method.names_scheme, False
        self.method = method = settled(method, made, grid)
        self._initial = None if isinstance(made, Diffusion) else (made.u, made.u.x.array.copy())
        self._examined = np.full(len(first), np.nan)
        self._cache = SetupCache()
        self._observer: Observer | None = None
        self.trials, self.comm = 0, made.domain.comm
        self._nodes = NodeWatch(made.domain.mesh)
        if isinstance(grid, AutoGradedGrid):
            run = _allowing_rate(made, partial(start, grid=grid, method=method))
            run.close()
            grid = run.controller.grid
        self._adaptive = grid if isinstance(grid, AdaptiveGrid) else None
        self.grid = grid if isinstance(grid, TimeGrid) else self._levels_for(made)

    def _levels_for(self, model: Model) -> TimeGrid:
        assert self._adaptive is not None
        result = _allowing_rate(model, partial(solve, grid=self._adaptive, method=self.method))
        return TimeGrid(np.unique(result.times))

    def resettle(self, values: Array, predicted: Array, finer: Array) -> bool:
        """Adapt the levels to these values, if halved steps show that they miss the tolerance."""
        error, size = np.abs(predicted - finer).max(), np.abs(finer).max()
        if self._adaptive is None or error <= self._adaptive.tolerance * size:
            return False
        self.grid, self.trials = self._levels_for(self.model(values)), self.trials + 1
        self._cache.forget(but=UNIT_STIFFNESS)
        return True

    def _build(self, values: dict[str, float]) -> Model:
        if isinstance(self._given, Model):
            return replace(self._given, parameters={**self._given.parameters, **values})
        made = self._given(values)
        if not isinstance(made, Model):
            raise InputError(f"the model's function returned {brief(made)}, not a model")
        return made

    def rewind(self) -> None:
        """Give a form's unknown its initial value again, which a run overwrites."""
        if self._initial is not None:
            self._initial[0].x.array[:] = self._initial[1]

    def model(self, values: Array) -> Model:
        """The model with these values of the fitted parameters, ready to run."""
        self.rewind()
        model = self._build(dict(zip(self._names, values.tolist(), strict=True)))
        domain = self._first.domain
        if model.domain.mesh is not domain.mesh:
            raise MovedMesh(
                "the model's function must use one mesh for all trials; make it once, outside "
                "the function"
            )
        # A bare mesh gets a new Domain each time, and with it new forms.
        if model.domain is not domain and not (model.domain.groups or domain.groups):
            return replace(model, domain=domain)
        return model

    def _start(self, values: Array, grid: TimeGrid) -> Run:
        """Trials close to one another share the search for rough cells, and other checks."""
        model = self.model(values)
        if not np.allclose(values, self._examined, rtol=_NEARBY, atol=0):
            self._examined = values.copy()
            self._cache.forget(but=UNIT_STIFFNESS)
        run = _allowing_rate(
            model,
            partial(
                start, grid=grid, method=self.method, warns=self.trials == 1, cache=self._cache
            ),
        )
        # A change of scheme would make the misfit jump too.
        if not self.method.names_scheme:
            self.method = replace(self.method, scheme=run.stepper.scheme.name)
        return run

    def raise_scheme(self) -> bool:
        """Go over to a scheme for orders above 1, if none was named and a trial has needed one."""
        if not (self._free_scheme and self._met_high_order):
            return False
        self.method = replace(self.method, scheme=best_for(Feature.SECOND_ORDER).name)
        self._met_high_order, self._observer = False, None
        self._cache.forget(but=UNIT_STIFFNESS)
        return True

    def __call__(self, values: Array, grid: TimeGrid | None = None) -> Array:
        """What the model predicts for each measurement."""
        self.trials += 1
        try:
            return self._predict(values, grid or self.grid)
        except OrderAboveOne:
            if not self.method.formula.supports(Feature.SECOND_ORDER):
                self._met_high_order = True
                raise
        # The orders were those of a trial nearby, on the other side of 1.
        self._cache.forget(but=UNIT_STIFFNESS)
        return self._predict(values, grid or self.grid)

    def _predict(self, values: Array, grid: TimeGrid) -> Array:
        run = self._start(values, grid)
        with closing(run.states()) as states:
            # Entering the generator first means that a refusal below still frees the solver.
            initial = next(states)
            V = initial.u.function_space
            if self._observer is None:
                self._element = V.ufl_element()
            elif V.ufl_element() != self._element:
                raise MovedMesh("the model's function must use one element for all trials")
            if self._observer is None or self._nodes.moved():
                self._observer = Observer(V, self._data, self._component)
                self._nodes = NodeWatch(V.mesh)
            return self._observer(run, chain([initial], states))


def _allowing_rate(model: Model, run: Callable[[Model], T]) -> T:
    """A fit may cross order 1, so an initial rate that this trial cannot use is left out."""
    try:
        return run(model)
    except UnusedRate:
        return run(replace(model, initial_rate=None))


def halved(grid: TimeGrid) -> TimeGrid:
    """The grid with every step cut in two."""
    levels = np.arange(grid.steps + 1)
    finer = np.arange(2 * grid.steps + 1) / 2
    points, elapsed = (np.interp(finer, levels, a) for a in (grid.points, grid.elapsed))
    return TimeGrid(points, elapsed=elapsed)
