"""Setting a run up: a stepper for the model, and a step controller for the grid."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fracdolfinx.core.errors import InputError, OrderAboveOne, brief
from fracdolfinx.core.parallel import limit_threads
from fracdolfinx.core.setup_cache import SetupCache
from fracdolfinx.fem.mixed_probes import probes_for
from fracdolfinx.fem.probes import Place, check_probes
from fracdolfinx.history.registry import DEFAULT_ENGINE, ENGINES
from fracdolfinx.history.soe import SPAN
from fracdolfinx.models.breakpoints import Model, Timetable, find_breakpoints, find_timetable
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.models.rough_terms import is_narrow_in_u, suspects
from fracdolfinx.models.switch_timing import warn_if_mistimed
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.schemes.registry import SCHEMES, best_for, choices_for, require_support
from fracdolfinx.schemes.scheme import Feature
from fracdolfinx.steppers.diffusion.discretisation import Discretisation, graded_for
from fracdolfinx.steppers.diffusion.one_stage.stepper import OneStageStepper
from fracdolfinx.steppers.diffusion.singular_start import warn_if_start_is_lost
from fracdolfinx.steppers.diffusion.stepper import DiffusionStepper
from fracdolfinx.steppers.earlier import as_saved, series_rows
from fracdolfinx.steppers.forms.stepper import VariationalStepper
from fracdolfinx.stepping.adaptive import AdaptiveController, Traits
from fracdolfinx.stepping.companion import Companion
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.fixed import FixedController
from fracdolfinx.stepping.run import Checkpointer, Earlier, Run
from fracdolfinx.stepping.stage_estimator import StageEstimator
from fracdolfinx.stepping.stepper import StepController, Stepper
from fracdolfinx.temporal.extension import SAME_LEVEL, Saved, at_saved_pace, until_saved_end
from fracdolfinx.temporal.grid import AdaptiveGrid, AutoGradedGrid, Grid, TimeGrid
from fracdolfinx.temporal.kernels import kernel_of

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
    checkpointer: Checkpointer | None = None,
    cache: SetupCache | None = None,
) -> Run:
    """Set a run up. Iterate over its `states`, which frees the solver at the end. Collective.

    Args:
        model, grid, method, probes: As for `solve`.
        warns: Check that a fixed grid suits the data.
        repeats: Adaptive steps that miss their tolerance may start again from level 0.
        checkpointer: If it resumes a run and the method names no scheme, that run's is taken.
            If that run ended sooner, this one is set up to extend it.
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
    if (
        not method.names_scheme
        and checkpointer is not None
        and hasattr(checkpointer, "stored_scheme")
    ):
        stored = checkpointer.stored_scheme(model.domain.comm)
        method = replace(method, scheme=stored) if stored in SCHEMES else method
    method = settled(method, model, grid)
    second_order, asked_steps = _is_of_second_order(model), getattr(grid, "steps", None)
    saved = earlier = None
    if checkpointer is not None and hasattr(checkpointer, "stored_extent"):
        saved = checkpointer.stored_extent(model.domain.comm)
    if saved is not None:
        if (shorter := until_saved_end(grid, saved)) is not None:
            earlier, second_order = _earlier(model, shorter, method, probes, saved)
        grid = at_saved_pace(grid, saved)
    stops = [earlier.saved.t] if earlier else []
    run, found = _set_up(
        model, grid, method, probes, second_order, cache, began, warns, repeats, stops
    )
    run.earlier, run.asked_steps, run.series_rows = earlier, asked_steps, series_rows(model)
    if earlier and (obstacle := _obstacle(run, earlier, model, method, found != second_order)):
        run.close()
        raise InputError(f"the run cannot be extended beyond t = {earlier.grid.end:g}: {obstacle}")
    return run


def _earlier(
    model: Model, grid: Grid, method: Method, probes: Mapping[str, Place] | None, saved: Saved
) -> tuple[Earlier, bool]:
    """The problem on the saved run's grid, and whether it was of second order there.

    Much of a fingerprint depends on the end, so that run is set up again to tell it.
    """
    with as_saved(model, saved) as old, warnings.catch_warnings(action="ignore"):
        run, second_order = _set_up(
            old, grid, method, probes, _is_of_second_order(old), SetupCache(), time.perf_counter()
        )
        with closing(run):
            spans = {k: v for k, v in run.snapshot().items() if k.endswith(f".{SPAN}")}
            return Earlier(saved, run.controller.grid, run.fingerprint(), spans), second_order


def _obstacle(run: Run, earlier: Earlier, model: Model, method: Method, order_rose: bool) -> str:
    """Why the earlier run's past does not serve this run, or nothing."""
    if order_rose:
        return (
            "an order exceeds 1 only later, and the past of u_t was not kept; run it from the "
            "start, or give initial_rate to a run that is to be extended, even if it is 0"
        )
    engine = ENGINES.get(method.history, ENGINES[DEFAULT_ENGINE])
    width, grid = earlier.grid.widths[0], run.controller.grid
    equal = math.isclose(grid.widths[0], width, rel_tol=SAME_LEVEL)
    if model.terms and engine.needs_equal_steps and not equal:
        steps = math.ceil(grid.elapsed[-1] / width * (1 - SAME_LEVEL))
        return (
            f"history '{method.history}' needs equal steps, and those so far are {width:.12g} "
            f"long; set time.steps to {steps} and time.end to {grid.start + steps * width:.15g}"
        )
    return ""


def _set_up(
    model: Model,
    grid: Grid,
    method: Method,
    probes: Mapping[str, Place] | None,
    second_order: bool,
    cache: SetupCache,
    began: float,
    warns: bool = False,
    repeats: bool = False,
    stops: Sequence[float] = (),
) -> tuple[Run, bool]:
    """The run, and whether it is of second order. Adaptive steps end on the `stops` too."""
    # An order shows itself to be above 1 only as the coefficients are checked.
    while True:
        try:
            with ExitStack() as unless_started:
                setting = _Setting(model, method, second_order, cache, unless_started)
                if isinstance(grid, AdaptiveGrid):
                    stepper, controller = _adaptive(setting, grid, repeats, stops)
                else:
                    stepper, controller = _fixed(setting, grid, warns)
                places = probes_for(stepper.u.function_space, probes or {})
                if places.measured and not isinstance(stepper, DiffusionStepper):
                    raise InputError("a VariationalProblem's probes are points, without a measure")
                if places.measured and isinstance(stepper, DiffusionStepper):
                    stepper.gauge(places.measured)
                run = Run(stepper, controller, places, began)
                unless_started.pop_all()
            return run, second_order
        except OrderAboveOne:
            if not method.names_scheme:
                method = replace(method, scheme=best_for(Feature.SECOND_ORDER).name)
            if second_order or not method.formula.supports(Feature.SECOND_ORDER):
                raise
            second_order = True


def settled(method: Method, model: Model, grid: Grid) -> Method:
    """The method with the scheme that suits the run, if it names none and the default does not."""
    second_order = _is_of_second_order(model)
    if not method.names_scheme and (second_order or isinstance(grid, AdaptiveGrid)):
        needed = Feature.SECOND_ORDER if second_order else Feature.ADAPTIVE_STEPS
        method = replace(method, scheme=best_for(needed).name)
    if second_order:
        what = "inertia" if getattr(model, "has_inertia", False) else "initial_rate"
        require_support(method.formula, Feature.SECOND_ORDER, what)
    # Collocation reaches errors that the default kernel would spoil.
    sharp = method.formula.stages > 1 and method.tolerance == Method.tolerance
    if sharp and isinstance(grid, AdaptiveGrid):
        method = replace(method, tolerance=min(method.tolerance, grid.tolerance / 10))
    return method


def _is_of_second_order(model: Model) -> bool:
    """Whether its description says so, whatever its orders turn out to be."""
    return model.initial_rate is not None or (isinstance(model, Diffusion) and model.has_inertia)


class _Setting(NamedTuple):
    model: Model
    method: Method
    second_order: bool
    cache: SetupCache
    cleanup: ExitStack

    def discretised(
        self, grid: TimeGrid, tolerance: float | None, events: Sequence[float]
    ) -> Callable[[], DiffusionStepper]:
        """What makes steppers for a `Diffusion`."""
        model, method, second_order, cache, cleanup = self
        assert isinstance(model, Diffusion)
        problem = Discretisation(model, grid, method, cache, tolerance, second_order, events)
        kind: Callable[[Discretisation, SetupCache], DiffusionStepper] = OneStageStepper
        if problem.scheme.stages > 1:
            from fracdolfinx.steppers.diffusion.collocation.stepper import CollocationStepper

            kind = CollocationStepper
        return lambda: cleanup.enter_context(closing(kind(problem, cache)))

    def form_stepper(
        self, grid: TimeGrid | AutoGradedGrid, tolerance: float | None = None
    ) -> VariationalStepper:
        assert isinstance(self.model, VariationalProblem)
        stepper = VariationalStepper(self.model, grid, self.method, tolerance, self.second_order)
        return self.cleanup.enter_context(closing(stepper))


def _fixed(
    setting: _Setting, grid: TimeGrid | AutoGradedGrid, warns: bool
) -> tuple[Stepper, StepController]:
    stepper: DiffusionStepper | VariationalStepper
    model, scheme = setting.model, setting.method.formula
    if isinstance(model, VariationalProblem):
        stepper = setting.form_stepper(grid)
        controller = FixedController(stepper.grid)
        timetable = find_timetable(model, controller.grid) if warns else Timetable([], [], [])
    else:
        levels = grid if isinstance(grid, TimeGrid) else graded_for(model, grid, scheme)
        timetable = setting.cache.recall("timetable", partial(find_timetable, model, levels))
        stepper = setting.discretised(levels, None, timetable.telling)()
        controller = FixedController(levels, stepper.substeps)
        if warns:
            warn_if_start_is_lost(stepper.problem, stepper.previous)
            stepper.show_time()
    if warns:
        # With any order at all, a scheme that has an offset takes the data inside the step.
        order = 0.5 * bool(model.terms)
        inside = (
            scheme.stages > 1 or scheme.offset(controller.grid.step(1), lambda t: order, 0.0) > 0
        )
        warn_if_mistimed(timetable, controller.grid, scheme, inside)
    return stepper, controller


def _adaptive(
    setting: _Setting, grid: AdaptiveGrid, repeats: bool, also: Sequence[float]
) -> tuple[Stepper, StepController]:
    model, scheme = setting.model, setting.method.formula
    _require_adaptable(model, grid, setting.method)
    landing = replace(grid, outputs=[*grid.outputs, *also]) if also else grid
    stops, outputs = find_breakpoints(model, landing), {grid.start, *landing.outputs, grid.end}
    make: Callable[[], DiffusionStepper | VariationalStepper]
    if isinstance(model, VariationalProblem):
        make, unknown = partial(setting.form_stepper, grid.nominal, grid.tolerance), model.u.x.array
    else:
        events = [stop.first or stop.t for stop in stops[1:] if stop.first or stop.t not in outputs]
        make, unknown = setting.discretised(grid.nominal, grid.tolerance, events), None
    # The second run's comes first, since a form remembers the run that was set up last.
    second, stepper = make(), make()
    kind: Callable[..., Estimator] = Estimator
    if scheme.stages > 1:
        kind = partial(StageEstimator, stepper, stepper.leading_orders, grid.end - grid.start)
    estimator = kind(
        model.domain.comm,
        stepper.u.x.array,
        stepper.evolving,
        points=scheme.interpolation_points,
        order=stepper.highest_order,
        kernels=list(dict.fromkeys(map(kernel_of, model.terms))),
        noise=getattr(stepper, "noise", None),
    )
    algebraic = None
    if isinstance(stepper, VariationalStepper) and stepper.algebraic:
        noise, values = partial(stepper.noise, algebraic=True), stepper.u.x.array
        algebraic = Estimator(model.domain.comm, values, stepper.algebraic, 1, 0.0, [], noise)
    companion = Companion(second, estimator, unknown, algebraic)
    weighs_initial = any(term.weighs_initial for term in model.terms)
    traits = Traits(suspects(model), weighs_initial, is_narrow_in_u(model), setting.second_order)
    return stepper, AdaptiveController(grid, stops, estimator, companion, repeats, traits)


def _require_adaptable(model: Model, grid: AdaptiveGrid, method: Method) -> None:
    """Refuse the methods that cannot change their step, or whose error the estimate misses."""
    others = choices_for(Feature.ADAPTIVE_STEPS, method.formula)
    adapts = method.formula.supports(Feature.ADAPTIVE_STEPS)
    engine = ENGINES.get(method.history, ENGINES[DEFAULT_ENGINE])
    printed = any(kernel_of(term).is_stretched for term in model.terms)
    obstacles = {
        f"scheme '{method.scheme}'; use {others}": not adapts,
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
