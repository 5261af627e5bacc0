"""`solve` and `evolve`."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.fem.probes import Place
from fracdolfinx.mesh.state import NodeWatch
from fracdolfinx.models.breakpoints import Model
from fracdolfinx.models.method import Method, or_default
from fracdolfinx.steppers.setup import Grid, start
from fracdolfinx.stepping.progress import with_progress
from fracdolfinx.stepping.run import Checkpointer, Result, Run, State


def solve(
    model: Model,
    grid: Grid,
    *,
    method: Method | None = None,
    scheme: str | None = None,
    stages: int | None = None,
    history: str | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    advection: str | None = None,
    solver: Mapping[str, Any] | None = None,
    probes: Mapping[str, Place] | None = None,
    checkpoint: Checkpointer | None = None,
    progress: bool = False,
) -> Result:
    """Run a model to the end of the grid. Collective.

    Args:
        model: The problem.
        grid: Its time levels, or a tolerance for them from `TimeGrid.adaptive`.
        method: All the numerical choices. The next seven arguments override its fields.
        scheme: "radau", "l2", "l2-1sigma" or "l1". `Method` says which is the default.
        stages: Of "radau", from 2 to 5.
        history: "auto", "soe", "fdac" or "direct".
        tolerance: The relative error allowed in the memory kernel, 1e-8 by default.
        coefficients: "auto", "nodal" or "quadrature".
        advection: "auto", "galerkin", "supg", "bounded" or "ellam".
        solver: PETSc options.
        probes: Named points at which u is recorded at every level.
        checkpoint: A `Checkpoint`, to save the run as it goes or to resume it.
        progress: Show a progress bar.

    Raises:
        InputError: The problem is invalid or not supported.
        SolverError: A step failed.
    """
    method = _overridden(
        method, scheme, stages, history, tolerance, coefficients, advection, solver
    )
    run = start(model, grid, method, probes, repeats=True, checkpointer=checkpoint)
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
    stages: int | None = None,
    history: str | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    advection: str | None = None,
    solver: Mapping[str, Any] | None = None,
    checkpoint: Checkpointer | None = None,
) -> Iterator[State]:
    """The run of `solve`, level by level from the initial one. Collective.

    Functions and Constants in the model may be changed between levels; the next step uses them.
    """
    method = _overridden(
        method, scheme, stages, history, tolerance, coefficients, advection, solver
    )
    levels = _guarded(start(model, grid, method, checkpointer=checkpoint), checkpoint)
    # Entering the generator now means that dropping it unused still frees the solver.
    next(levels)
    return levels


def _guarded(run: Run, checkpoint: Checkpointer | None) -> Generator[State, None, None]:
    with closing(run.states(checkpoint)) as states:
        first = next(states)
        yield first
        values, nodes = first.u.x.array, NodeWatch(first.u.function_space.mesh)
        for state in chain([first], states):
            kept = values.tobytes()
            yield state
            if not run.controller.finished:
                nodes.require_still()
            if any_rank(run.comm, values.tobytes() != kept):
                raise InputError(
                    "state.u was changed between steps, which the memory cannot follow; "
                    "work on state.u.copy(), or express the change as a source"
                )


def _overridden(method: Method | None, *values: Any) -> Method:
    """The method with the values of `solve`'s seven keywords, where they are given."""
    names = ("scheme", "stages", "history", "tolerance", "coefficients", "advection", "solver")
    given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    return replace(or_default(method), **given)
