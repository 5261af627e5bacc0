"""The instant in which a Dirichlet value jumps, in an equation of second order."""

import warnings
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from fracdolfinx.coefficients.quantities import extremes
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import global_range
from fracdolfinx.steppers.forms.terms import Term
from fracdolfinx.temporal.derivatives import ABOVE_ONE

# From this order on, a derivative spends a noticeable share of its impulse within an instant.
_IMPULSIVE = 0.75
# Two projections of a jump that differ by this share are not just differently weighted.
_OTHER_SHAPE = 0.1


def project_jump(
    comm: MPI.Comm,
    orders: dict[Term, float],
    parts: Sequence[np.ndarray],
    attempt: Callable[[], Array],
) -> None:
    """Attempt the instant, and warn if lower derivatives would shape it otherwise. Collective.

    They then give u_t an impulse, which is left out.

    Args:
        comm: The communicator.
        orders: The highest of each term.
        parts: The unknowns of each evolving component.
        attempt: Solves the instant, and gives the increment.
    """
    highest = max(orders.values())
    level = {term: highest if order >= _IMPULSIVE else order for term, order in orders.items()}
    shapes = []
    for choice in [level] * (level != orders and highest > ABOVE_ONE) + [orders]:
        for term, order in choice.items():
            term.instant_order = order
        shapes.append(attempt())
    for part in parts:
        arrays = shapes[0][part] - shapes[-1][part], shapes[-1][part]
        gap, size = (global_range(comm, extremes(np.abs(a)))[1] for a in arrays)
        if gap > _OTHER_SHAPE * size > 0:
            warnings.warn(
                "a Dirichlet value jumps, or differs from the initial value, in an equation "
                "of second order with a viscous term. The impulse of that term is left out, so "
                "the result may be wrong; ramp the value up over a short time",
                stacklevel=2,
            )
