"""`solve` and `evolve`."""

import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from fracdolfinx.errors import InputError, brief
from fracdolfinx.parallel import any_rank, limit_threads
from fracdolfinx.solvers.diffusion import Diffusion
from fracdolfinx.solvers.diffusion_stepper import DiffusionStepper
from fracdolfinx.solvers.discretisation import Discretisation, graded_for
from fracdolfinx.solvers.method import Method
from fracdolfinx.solvers.progress import with_progress
from fracdolfinx.solvers.run import GridPacer, Keeper, Pacer, Result, Run, State
from fracdolfinx.solvers.stepper import Stepper
from fracdolfinx.spatial.probes import Place, Probes
from fracdolfinx.temporal.grid import AutoGradedGrid, TimeGrid

Model = Diffusion
Grid = TimeGrid | AutoGradedGrid


def solve(
    model: Model,
    grid: Grid,
    *,
    method: Method | None = None,
    scheme: str | None = None,
    history: str | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    advection: str | None = None,
    solver: Mapping[str, Any] | None = None,
    probes: Mapping[str, Place] | None = None,
    checkpoint: Keeper | None = None,
    progress: bool = False,
) -> Result:
    """Run a model to the end of the grid. Collective.

    Args:
        model: The problem.
        grid: Its time levels.
        method: All the numerical choices. The next six arguments override its fields.
        scheme: "l1" (the default), "l2-1sigma" or "l2".
        history: "auto", "soe", "fdac" or "direct".
        tolerance: The relative error allowed in the memory kernel, 1e-8 by default.
        coefficients: "auto", "nodal" or "quadrature".
        advection: "auto", "galerkin", "supg" or "ellam".
        solver: PETSc options.
        probes: Named points at which u is recorded at every level.
        checkpoint: A `Checkpoint`, to save the run as it goes or to resume it.
        progress: Show a progress bar.

    Raises:
        InputError: The problem is invalid or not supported.
        SolverError: A step failed.
    """
    method = overridden(method, scheme, history, tolerance, coefficients, advection, solver)
    run = start(model, grid, method, probes)
    with closing(run.states(checkpoint)) as states:
        for _ in with_progress(run, states) if progress else states:
            pass
    return run.result()


def evolve(
    model: Model,
    grid: Grid,
    *,
    method: Method | None = None,
    scheme: str | None = None,
    history: str | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    advection: str | None = None,
    solver: Mapping[str, Any] | None = None,
    checkpoint: Keeper | None = None,
) -> Iterator[State]:
    """The run of `solve`, level by level from the initial one. Collective.

    Functions and Constants in the model may be changed between levels; the next step uses them.
    """
    method = overridden(method, scheme, history, tolerance, coefficients, advection, solver)
    levels = _guarded(start(model, grid, method), checkpoint)
    # Entering the generator now means that dropping it unused still frees the solver.
    next(levels)
    return levels


def _guarded(run: Run, checkpoint: Keeper | None) -> Generator[State, None, None]:
    with closing(run.states(checkpoint)) as states:
        first = next(states)
        yield first
        values = first.u.x.array
        for state in chain([first], states):
            kept = values.copy()
            yield state
            if any_rank(run.comm, not np.array_equal(values, kept)):
                raise InputError(
                    "state.u was changed between steps, which the memory cannot follow; "
                    "work on state.u.copy(), or express the change as a source"
                )


def overridden(method: Method | None, *values: Any) -> Method:
    """`method`, or the default one, with the values of `solve`'s six keywords where given."""
    if not isinstance(method, Method | None):
        raise InputError(f"method must be a Method, not {brief(method)}")
    names = ("scheme", "history", "tolerance", "coefficients", "advection", "solver")
    given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    return replace(method or Method(), **given)


def start(
    model: Model, grid: Grid, method: Method, probes: Mapping[str, Place] | None = None
) -> Run:
    """Set a run up. Iterate over its `states`, which frees the solver at the end."""
    began = time.perf_counter()
    limit_threads()
    if not isinstance(model, Model):
        raise InputError(f"the model must be a Diffusion, not {brief(model)}")
    pacer = _make_pacer(model, grid, method)
    stepper = _make_stepper(model, pacer.grid, method)
    try:
        return Run(stepper, pacer, Probes(stepper.u.function_space, probes or {}), began)
    except BaseException:
        stepper.close()
        raise


def _make_pacer(model: Model, grid: Grid, method: Method) -> Pacer:
    if isinstance(grid, AutoGradedGrid):
        grid = graded_for(model, grid, method.scheme)
    if not isinstance(grid, TimeGrid):
        raise InputError(f"the grid must be a TimeGrid, not {brief(grid)}")
    return GridPacer(grid)


def _make_stepper(model: Model, grid: TimeGrid, method: Method) -> Stepper:
    if model.fractional_laplacian is not None or method.advection == "ellam":
        from fracdolfinx.solvers.superdiffusion import make_stepper

        return make_stepper(model, grid, method)
    return DiffusionStepper(Discretisation(model, grid, method))
