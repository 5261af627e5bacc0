"""Setting a run up: a stepper for the model, and a step controller for the grid."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.parallel import limit_threads
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.fem.mixed_probes import probes_for
from fracdolfinx.fem.probes import Place, check_probes
from fracdolfinx.history.registry import DEFAULT_ENGINE, ENGINES
from fracdolfinx.models.breakpoints import Model, Timetable, find_breakpoints, find_timetable
from fracdolfinx.models.method import Method
from fracdolfinx.models.rough_terms import is_narrow_in_u, suspects
from fracdolfinx.models.switch_timing import warn_if_mistimed
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.schemes.registry import SCHEMES, best_for
from fracdolfinx.schemes.scheme import Feature
from fracdolfinx.steppers.diffusion.discretisation import Discretisation, graded_for
from fracdolfinx.steppers.diffusion.singular_start import warn_if_start_is_lost
from fracdolfinx.steppers.diffusion.stepper import DiffusionStepper
from fracdolfinx.steppers.forms.stepper import VariationalStepper
from fracdolfinx.stepping.adaptive import AdaptiveController, Traits
from fracdolfinx.stepping.companion import Companion
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.fixed import FixedController
from fracdolfinx.stepping.run import Run
from fracdolfinx.stepping.stepper import StepController, Stepper
from fracdolfinx.temporal.grid import AdaptiveGrid, AutoGradedGrid, TimeGrid
from fracdolfinx.temporal.kernels import kernel_of

Grid = TimeGrid | AutoGradedGrid | AdaptiveGrid
# The kernel's error reaches u weakened at least this much.
_KERNEL_MARGIN = 300


def start(
    model: Model,
    grid: Grid,
    method: Method,
    probes: Mapping[str, Place] | None = None,
    *,
    warns: bool = True,
    repeats: bool = False,
    cache: SetupCache | None = None,
) -> Run:
    """Set a run up. Iterate over its `states`, which frees the solver at the end. Collective.

    Args:
        model, grid, method, probes: As for `solve`.
        warns: Check that a fixed grid suits the data.
        repeats: Adaptive steps that miss their tolerance may start again from level 0.
        cache: What the set-up of nearly equal runs has found.
    """
    began, cache = time.perf_counter(), cache or SetupCache()
    limit_threads()
    if not isinstance(model, Model):
        raise InputError(
            f"the model must be a Diffusion or a VariationalProblem, not {brief(model)}"
        )
    if not isinstance(grid, Grid):
        raise InputError(f"the grid must be a TimeGrid, not {brief(grid)}")
    check_probes(probes or {})
    with ExitStack() as unless_started:
        if isinstance(grid, AdaptiveGrid):
            stepper, controller = _adaptive(model, grid, method, repeats, cache, unless_started)
        else:
            stepper, controller = _fixed(model, grid, method, warns, cache, unless_started)
        run = Run(stepper, controller, probes_for(stepper.u.function_space, probes or {}), began)
        unless_started.pop_all()
    return run


def _fixed(
    model: Model,
    grid: TimeGrid | AutoGradedGrid,
    method: Method,
    warns: bool,
    cache: SetupCache,
    cleanup: ExitStack,
) -> tuple[Stepper, StepController]:
    stepper: DiffusionStepper | VariationalStepper
    scheme = SCHEMES[method.scheme]
    if isinstance(model, VariationalProblem):
        stepper = cleanup.enter_context(closing(VariationalStepper(model, grid, method)))
        controller = FixedController(stepper.grid)
        timetable = find_timetable(model, controller.grid) if warns else Timetable([], [], [])
    else:
        levels = grid if isinstance(grid, TimeGrid) else graded_for(model, grid, scheme)
        timetable = cache.recall("timetable", partial(find_timetable, model, levels))
        problem = Discretisation(model, levels, method, cache, events=timetable.telling)
        stepper = made = DiffusionStepper(problem, cache)
        cleanup.callback(made.close)
        controller = FixedController(levels, made.substeps)
        if warns:
            warn_if_start_is_lost(problem, made.previous)
            made.show_time()
    if warns:
        # With any order at all, a scheme that has an offset takes the data inside the step.
        order = 0.5 * bool(model.terms)
        inside = scheme.offset(controller.grid.step(1), lambda t: order, 0.0) > 0
        warn_if_mistimed(timetable, controller.grid, inside)
    return stepper, controller


def _adaptive(
    model: Model,
    grid: AdaptiveGrid,
    method: Method,
    repeats: bool,
    cache: SetupCache,
    cleanup: ExitStack,
) -> tuple[Stepper, StepController]:
    _require_adaptable(model, grid, method)
    stops, outputs = find_breakpoints(model, grid), {grid.start, *grid.outputs, grid.end}
    make: Callable[[], DiffusionStepper | VariationalStepper]
    if isinstance(model, VariationalProblem):
        make, unknown = partial(VariationalStepper, model, grid.nominal, method), model.u.x.array
    else:
        events = [stop.first or stop.t for stop in stops[1:] if stop.first or stop.t not in outputs]
        problem = Discretisation(model, grid.nominal, method, cache, True, events)
        make, unknown = partial(DiffusionStepper, problem, cache), None
    # The second run's comes first, since a form remembers the run that was set up last.
    second = cleanup.enter_context(closing(make()))
    stepper = cleanup.enter_context(closing(make()))
    estimator = Estimator(
        model.domain.comm,
        stepper.u.x.array,
        stepper.evolving,
        points=SCHEMES[method.scheme].interpolation_points,
        order=stepper.highest_order,
        kernels=list(dict.fromkeys(map(kernel_of, model.terms))),
        noise=stepper.noise if isinstance(stepper, VariationalStepper) else None,
    )
    companion = Companion(second, estimator, unknown)
    weighs_initial = any(term.weighs_initial for term in model.terms)
    traits = Traits(suspects(model), weighs_initial, is_narrow_in_u(model))
    return stepper, AdaptiveController(grid, stops, estimator, companion, repeats, traits)


def _require_adaptable(model: Model, grid: AdaptiveGrid, method: Method) -> None:
    """Refuse the methods that cannot change their step, or whose error the estimate misses."""
    best, adapts = (
        best_for(Feature.ADAPTIVE_STEPS),
        SCHEMES[method.scheme].supports(Feature.ADAPTIVE_STEPS),
    )
    engine = ENGINES.get(method.history, ENGINES[DEFAULT_ENGINE])
    printed = any(kernel_of(term).is_stretched for term in model.terms)
    obstacles = {
        f"scheme '{method.scheme}'; use '{best.name}'": not adapts,
        f"history '{method.history}', which needs equal steps; use 'soe'": engine.needs_equal_steps,
        "advection 'ellam', whose error grows as steps shrink": method.advection == "ellam",
        "the printed Hadamard weights; use l1_weights 'logarithmic'": printed,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f"adaptive steps (time.tolerance) do not support {obstacle}")
    # Both runs share the kernel's error, so neither shows it.
    if model.terms and not engine.is_exact and method.tolerance > _KERNEL_MARGIN * grid.tolerance:
        warnings.warn(
            f"method.tolerance lets the memory kernel err by {method.tolerance:g}, which "
            f"time.tolerance, {grid.tolerance:g}, does not cover; lower method.tolerance to match",
            stacklevel=2,
        )
