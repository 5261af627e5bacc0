"""Dirichlet values that jump where a step begins, which no polynomial of the step can follow.

Passing through u_t, a jump would leave its rounding there for good. So an equation of second order
takes it in an instant of its own, which changes u and keeps u_t.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.parallel import any_rank
from fracdolfinx.temporal.grid import Step, TimeGrid

# The values are taken this share of the step after its start, or else this many floats.
_SOON, _FLOATS = 1e-9, 512
# A jump is greater than rounding, and than the change over this many times that delay.
_ROUNDING, _LATER = 1e-13, 100.0
# As a share of the run.
_INSTANT = 1e-14


class Jump(NamedTuple):
    """The first time with the new values, and what they add to the Dirichlet unknowns."""

    t: float
    gaps: Array

    def instant(self, step: Step, grid: TimeGrid) -> Step:
        """The step that takes the jump before this one."""
        width = _INSTANT * grid.elapsed.item(-1)
        return step._replace(t=self.t, width=width, jump=True, earliest=self.t, instant=True)


def as_if_of_order(other: float, order: Values, node: float) -> Values:
    """The factor (lag/run)^{order − other}, which gives a derivative the other's weight at a node.

    In an instant, an order that varies in space would have weights that span many decades, and the
    projection of a jump with such weights grows from cell to cell.
    """
    return (node * _INSTANT) ** (order - other)


def find_jump(
    comm: MPI.Comm, step: Step, previous: Array, gaps_at: Callable[[float], Array]
) -> Jump | None:
    """The jump with which this step begins, if there is one. Collective.

    Args:
        comm: The mesh's.
        step: The step about to be tried, or the one just taken.
        previous: u at the Dirichlet unknowns.
        gaps_at: Gives their values at a time, less `previous`.
    """
    begin, delay = step.t - step.width, max(_SOON * step.width, _FLOATS * math.ulp(step.t))
    soon = min(max(begin + delay, step.earliest), step.t)
    gaps = gaps_at(soon)
    beyond = np.abs(gaps) - _ROUNDING * np.abs(previous).max(initial=0)
    if step.jump or not any_rank(comm, (beyond > 0).any()):
        return None
    drift = gaps_at(min(soon + _LATER * max(delay, soon - begin), step.t)) - gaps
    return Jump(soon, gaps) if any_rank(comm, (beyond > np.abs(drift)).any()) else None
