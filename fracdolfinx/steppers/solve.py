"""`solve` and `evolve`."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.parallel import any_rank, limit_threads
from fracdolfinx.fem.mixed_probes import probes_for
from fracdolfinx.fem.probes import Place
from fracdolfinx.mesh.state import NodeWatch
from fracdolfinx.models.breakpoints import Timetable, find_stops, find_timetable
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method, or_default
from fracdolfinx.models.rough_terms import suspects
from fracdolfinx.models.switch_timing import warn_if_mistimed
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.steppers.diffusion.discretisation import Discretisation, graded_for
from fracdolfinx.steppers.diffusion.singular_start import warn_if_start_is_lost
from fracdolfinx.steppers.diffusion.stepper import DiffusionStepper
from fracdolfinx.steppers.forms.stepper import VariationalStepper
from fracdolfinx.stepping.adaptive import AdaptivePacer, require_adaptable
from fracdolfinx.stepping.companion import Companion
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.fixed import GridPacer
from fracdolfinx.stepping.progress import with_progress
from fracdolfinx.stepping.run import Keeper, Result, Run, State
from fracdolfinx.stepping.stepper import Pacer
from fracdolfinx.temporal.derivatives import Hadamard, RiemannLiouville
from fracdolfinx.temporal.grid import AdaptiveGrid, AutoGradedGrid, TimeGrid, sample_times

Model = Diffusion | VariationalProblem
Grid = TimeGrid | AutoGradedGrid | AdaptiveGrid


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
        grid: Its time levels, or a tolerance for them from `TimeGrid.adaptive`.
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
    method = _overridden(method, scheme, history, tolerance, coefficients, advection, solver)
    run = start(model, grid, method, probes, repeats=True)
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
    method = _overridden(method, scheme, history, tolerance, coefficients, advection, solver)
    levels = _guarded(start(model, grid, method), checkpoint)
    # Entering the generator now means that dropping it unused still frees the solver.
    next(levels)
    return levels


def _guarded(run: Run, checkpoint: Keeper | None) -> Generator[State, None, None]:
    with closing(run.states(checkpoint)) as states:
        first = next(states)
        yield first
        values, nodes = first.u.x.array, NodeWatch(first.u.function_space.mesh)
        for state in chain([first], states):
            kept = values.tobytes()
            yield state
            if not run.pacer.finished:
                nodes.require_still()
            if any_rank(run.comm, values.tobytes() != kept):
                raise InputError(
                    "state.u was changed between steps, which the memory cannot follow; "
                    "work on state.u.copy(), or express the change as a source"
                )


def _overridden(method: Method | None, *values: Any) -> Method:
    """The method with the values of `solve`'s six keywords, where they are given."""
    names = ("scheme", "history", "tolerance", "coefficients", "advection", "solver")
    given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    return replace(or_default(method), **given)


def start(
    model: Model,
    grid: Grid,
    method: Method,
    probes: Mapping[str, Place] | None = None,
    check_switches: bool = True,
    repeats: bool = False,
) -> Run:
    """Set a run up. Iterate over its `states`, which frees the solver at the end.

    With `repeats`, adaptive steps that miss their tolerance start again from level 0.
    """
    began = time.perf_counter()
    limit_threads()
    if not isinstance(model, Model):
        raise InputError(
            f"the model must be a Diffusion or a VariationalProblem, not {brief(model)}"
        )
    if not isinstance(grid, Grid):
        raise InputError(f"the grid must be a TimeGrid, not {brief(grid)}")
    with ExitStack() as unless_started:
        pacer: Pacer
        if isinstance(grid, AdaptiveGrid):
            stepper, pacer = _start_adaptive(model, grid, method, repeats, unless_started)
        else:
            stepper, pacer = _start_fixed(model, grid, method, check_switches, unless_started)
        run = Run(stepper, pacer, probes_for(stepper.u.function_space, probes or {}), began)
        unless_started.pop_all()
    return run


def _start_fixed(
    model: Model, grid: TimeGrid | AutoGradedGrid, method: Method, warns: bool, cleanup: ExitStack
) -> tuple[DiffusionStepper | VariationalStepper, Pacer]:
    stepper: DiffusionStepper | VariationalStepper
    if isinstance(model, VariationalProblem):
        stepper = cleanup.enter_context(closing(VariationalStepper(model, grid, method)))
        pacer = GridPacer(stepper.grid)
        timetable = find_timetable(model, pacer.grid) if warns else Timetable([], [], [])
    else:
        levels = grid if isinstance(grid, TimeGrid) else graded_for(model, grid, method.scheme)
        timetable = find_timetable(model, levels)
        stepper = made = _steppers(model, levels, method, False, timetable.telling)()
        cleanup.callback(made.close)
        pacer = GridPacer(levels, made.substeps)
        if warns:
            warn_if_start_is_lost(made.problem, made.previous)
            made.show_time()
    if warns:
        warn_if_mistimed(timetable, pacer.grid, method.scheme == "l2-1sigma" and bool(model.terms))
    return stepper, pacer


def _start_adaptive(
    model: Model, grid: AdaptiveGrid, method: Method, repeats: bool, cleanup: ExitStack
) -> tuple[DiffusionStepper | VariationalStepper, Pacer]:
    require_adaptable(method, model.terms, grid.tolerance)
    stops, outputs = find_stops(model, grid), {grid.start, *grid.outputs, grid.end}
    events = [stop.first or stop.t for stop in stops[1:] if stop.first or stop.t not in outputs]
    make: Callable[[], DiffusionStepper | VariationalStepper]
    if isinstance(model, VariationalProblem):
        make = partial(VariationalStepper, model, grid.nominal, method)
    else:
        make = _steppers(model, grid.nominal, method, True, events)
    # The second run's comes first, since a form remembers the run that was set up last.
    second = cleanup.enter_context(closing(make()))
    stepper = cleanup.enter_context(closing(make()))
    estimator = Estimator(
        model.domain.comm,
        stepper.u.x.array,
        _controlled(stepper),
        points=2 if method.scheme == "l1" else 3,
        order=_highest_order(stepper),
        logarithmic=any(isinstance(term, Hadamard) for term in model.terms),
        noise=stepper.noise if isinstance(stepper, VariationalStepper) else None,
    )
    unknown = model.u.x.array if isinstance(model, VariationalProblem) else None
    companion = Companion(second, estimator, halves=not repeats, unknown=unknown)
    singular = any(isinstance(term, RiemannLiouville) for term in model.terms)
    pacer = AdaptivePacer(grid, stops, estimator, companion, repeats, suspects(model), singular)
    return stepper, pacer


def _controlled(stepper: DiffusionStepper | VariationalStepper) -> Sequence[Any]:
    """The owned unknowns of each field whose error sets the steps."""
    if isinstance(stepper, VariationalStepper):
        return stepper.evolving
    return [slice(stepper.space.owned)]


def _highest_order(stepper: DiffusionStepper | VariationalStepper) -> float:
    """Of the equation's time derivatives, among which u_t has 1."""
    if isinstance(stepper, VariationalStepper):
        return stepper.highest_order
    problem = stepper.problem
    stored = any(
        sites.samples["storage"].range[1] > 0
        for t in sample_times(problem.grid)
        for sites in problem.sites.evaluate(problem.sites.usual, t)
    )
    return 1.0 if any_rank(problem.space.comm, stored) else problem.plan.orders[1]


def _steppers(
    model: Diffusion, grid: TimeGrid, method: Method, adaptive: bool, events: Sequence[float]
) -> Callable[[], DiffusionStepper]:
    """A maker of steppers, which share one discretisation."""
    if model.fractional_laplacian is not None or method.advection == "ellam":
        from fracdolfinx.steppers.diffusion.box import box_steppers

        return box_steppers(model, grid, method, adaptive, events)
    return partial(DiffusionStepper, Discretisation(model, grid, method, adaptive, events))
