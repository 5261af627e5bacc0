"""Noticing that a fixed grid loses the start of a Riemann-Liouville problem."""

import warnings

import numpy as np
from scipy.special import gamma

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import greatest, together
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.temporal.derivatives import DistributedOrder

# Above this order, ten times the steps of a uniform grid do not even halve the loss.
_SLOW_ORDER, _TOLERATED = 0.7, 0.05
# A source that is this much greater so much sooner is singular too, and may cancel the term.
_SOONER, _SINGULAR = 1e-6, 100.0


def warn_if_start_is_lost(problem: Discretisation, initial: Array) -> None:
    """The term w u₀ t^{−γ}/Γ(1 − γ) takes a share of u₀ within the first step. Collective.

    Its value at the end of that step leaves out w γ τ^{1−γ}/(s Γ(2 − γ)) of u₀, for good.
    """
    terms = [(i, d) for i, d in enumerate(problem.plan.terms) if d.weighs_initial]
    comm, step = problem.space.comm, problem.grid.step(1)
    if not terms or not (size := greatest(comm, np.abs(initial).max(initial=0))):
        return

    def at(role: str, t: float = step.t) -> Array:
        evaluate = problem.quantities[role].field.bind(problem.space.nodes)
        with together(comm), np.errstate(all="ignore"):
            return np.broadcast_to(evaluate(t), initial.shape)

    storage, lost = at("storage"), np.zeros_like(initial)
    if "inertia" in problem.quantities:
        storage = storage + at("inertia") / problem.grid.elapsed[-1]
    for i, term in terms:
        mixed = isinstance(term.order, DistributedOrder)
        orders, shares = term.order.mixture if mixed else (at(f"order{i}")[:, None], np.ones(1))
        taken = _left_out(orders, step.width) @ shares
        # Without storage, the term itself stands in for it over the length of the run.
        alone = taken / (problem.grid.elapsed[-1] ** (1 - orders) @ shares)
        with np.errstate(all="ignore"):
            lost += np.where(storage > 0, at(f"weight{i}") * taken / storage, alone)
    share = (
        greatest(comm, np.nan_to_num(np.minimum(lost, 1) * np.abs(initial)).max(initial=0)) / size
    )
    if share <= _TOLERATED:
        return
    early, late = (
        greatest(comm, np.nan_to_num(np.abs(at("source", t))).max(initial=0))
        for t in (problem.grid.start + _SOONER * step.width, step.t)
    )
    if early <= _SINGULAR * late:
        warnings.warn(
            "a Riemann-Liouville term of high order, or such a memory that starts empty, acts on "
            f"the initial value mostly within the first step, which misses up to {share:.0%} of u; "
            "more steps hardly help, so use adaptive ones (time.tolerance)",
            stacklevel=2,
        )


@np.errstate(all="ignore")
def _left_out(order: Array, width: float) -> Array:
    slow = (order > _SLOW_ORDER) & (order < 1)
    return np.where(slow, order * width ** (1 - order) / gamma(2 - order), 0.0)
