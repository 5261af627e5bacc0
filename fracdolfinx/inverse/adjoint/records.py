"""What the backward sweep needs to know of a step, taken while the forward run stands on it."""

import math
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.fem.evaluation import EvaluationPoints
from fracdolfinx.fem.streamline import Tests
from fracdolfinx.history.engine import sampled
from fracdolfinx.inverse.adjoint.support import Uses
from fracdolfinx.schemes.scheme import OneStage, Stencil
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.one_stage.stepper import OneStageStepper
from fracdolfinx.steppers.diffusion.pointwise import PointwiseTerms
from fracdolfinx.temporal.derivatives import DistributedOrder, Order
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Kernel, kernel_of

# Of the central difference of a derivative by its order, which then errs by about 1e-9 of itself.
_NUDGE = 1e-5


class PointRecord(NamedTuple):
    """The derivatives of s u_t + Σ w D^γ u − f at some points.

    Attributes:
        evaluation: The points, with the step's test function.
        mass_coefficient: By the increment.
        by_previous: By u before the step, which only nonlinear terms see; or None.
        by_last: By the last increment, apart from its share in the modes; or None.
        by_initial: By u₀; or None.
        terms: The kernel, the order and the weight of each memory term.
        by_role: By each coefficient that holds fitted values.
    """

    evaluation: EvaluationPoints
    mass_coefficient: Values
    by_previous: Values | None
    by_last: Values | None
    by_initial: Values | None
    terms: list[tuple[Kernel, Order, Values]]
    by_role: dict[str, Any]


class StepRecord(NamedTuple):
    """A step, with u after it, its operator and test function, and the data of `Uses.edges`."""

    stencil: Stencil
    u: Array
    matrix: Array
    tests: Tests
    points: list[PointRecord]
    edges: list[dict[str, Any]]


def record_bytes(problem: Discretisation, uses: Uses) -> int:
    """About how much a step's record takes on this rank."""
    transport, space = problem.transport, problem.space
    points = sum(len(evaluation.volumes) for evaluation in problem.layout.usual)
    changing = sum(not q.field.steady for q in problem.quantities.values())
    numbers = space.size + points * (3 + changing + len(uses.roles))
    if not all(q.field.steady for q in transport.quantities):
        numbers += 2 * len(space.mass)
    return 8 * numbers + 2000


def take_record(stepper: OneStageStepper, step: Step, uses: Uses) -> StepRecord:
    """Between `attempt` and `accept`."""
    grid, transport = stepper.problem.grid, stepper.problem.transport
    last = grid.step(step.n - 1) if step.n > 1 else Step(0, grid.start, 0.0, math.inf)
    stencil = Stencil(grid.start, step, last)
    return StepRecord(
        stencil,
        stepper.u.x.array.copy(),
        transport.matrix,
        transport.test_inputs,
        [_at_points(stepper, stencil, terms, uses) for terms in stepper.equation.masses],
        [{role: s.values for role, s in edge.samples.items()} for edge, _ in uses.edges],
    )


def _at_points(
    stepper: OneStageStepper, stencil: Stencil, terms: PointwiseTerms, uses: Uses
) -> PointRecord:
    evaluation, memory, scheme = terms.evaluation, stepper.memory, stepper.scheme
    assert isinstance(scheme, OneStage)
    samples, sampler, fitted = evaluation.samples, evaluation.sampler, uses.roles
    rise = sampled(stepper.increment, sampler)

    def derivative(term: int, order: Order) -> Array:
        weight, history = memory.derivative(term, order, sampler)
        history += weight * rise
        return history

    by_role: dict[str, Any] = {}
    if "storage" in fitted:
        weight, history = memory.rate(sampler)
        by_role["storage"] = weight * rise + history
    if "source" in fitted and "source" in samples:
        by_role["source"] = -1.0
    if "reaction" in fitted and "reaction" in samples:
        by_role["reaction"] = sampled(stepper.u.x.array, sampler).copy()
    factor = scheme.rate(stencil)[1]
    by_last = [] if factor is None else [factor * samples["storage"].values]
    by_initial, kept = [], []
    for i, term in enumerate(memory.plan.terms):
        mixed = isinstance(term.order, DistributedOrder)
        order = term.order.mixture if mixed else samples[f"order{i}"].values
        kernel, weight = kernel_of(term), samples[f"weight{i}"].values
        kept.append((kernel, order, weight))
        if scheme.degree > 1:
            on_last = scheme.derivative(stencil, kernel, order).factor
            by_last += [] if on_last is None else [weight * on_last]
        if term.weighs_initial and "initial" in fitted:
            by_initial.append(weight * memory.on_initial(kernel, order))
        if f"order{i}" in fitted:
            low, high = np.maximum(order - _NUDGE, 0.0), np.minimum(order + _NUDGE, 1.0)
            below = derivative(i, low)
            slope = (derivative(i, high) - below) / (high - low)
            by_role[f"order{i}"] = weight * slope
            if f"weight{i}" in fitted:
                by_role[f"weight{i}"] = below + (order - low) * slope
        elif f"weight{i}" in fitted:
            by_role[f"weight{i}"] = derivative(i, order)
    return PointRecord(
        evaluation.frozen(),
        terms.mass_coefficient,
        terms.mass_coefficient - terms.capacity if terms.nonlinear else None,
        sum(by_last[1:], by_last[0]) if by_last else None,
        sum(by_initial[1:], by_initial[0]) if by_initial else None,
        kept,
        by_role,
    )
