"""The error in time that a step commits the run to, estimated from the solution alone.

The defect d is the distance of the new level from the polynomial through the last p, relative to
the size of u: about τ^p |u^(p)|, with p = 2 for `l1` and 3 for `l2`. An equation of order γ adds
up the defects of m steps to about d m^γ. The solution changes by its own size in d^{−1/p} steps,
so m is that number. Soon after a start it is the number n of such steps so far, taken as n^{3/2}
so that the errors of successive decades of time have a finite sum.
"""

import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.special import gamma

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.temporal.grid import Step
from fracdolfinx.temporal.kernels import Kernel

# Extrapolating from three levels, with a step twice the last, magnifies their noise this much.
_NOISE_GAIN = 16.0
# While u grows from rest, errors are measured against this share of the size it will reach.
_AT_REST = 0.1
_MOST_FOR_GROWTH, _MOST_FOR_TRAVEL = 6.0, 20.0


class Estimator:
    """Judges trial values of u, field by field in the maximum norm. Collective.

    Args:
        comm: The communicator.
        initial: u at the start.
        fields: The owned unknowns of each field.
        points: p.
        order: γ, the highest in the equation. One above 1 counts as 1.
        kernels: Of the derivatives. Defects count on each of their clocks too.
        noise: Gives each field's rounding error in the latest attempt, where a field may be
            nothing else.

    Attributes:
        sizes: For each field, what errors are relative to: the greatest |u| so far.
        floor: If below 1, they are relative to the present |u|, down to this share of that.
        present_size: The greatest |u| of the last trial.
        age: The time since the start, or since the data last jumped.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        initial: Array,
        fields: Sequence[NDArray[np.intp] | slice],
        points: int,
        order: float,
        kernels: Sequence[Kernel],
        noise: Callable[[], Array] | None = None,
    ) -> None:
        self._comm, self._fields = comm, fields
        self._clocks = [kernel for kernel in kernels if kernel.length(1.0, 1.0) != 1.0]
        self.points, self.order, self._noise = points, min(order, 1.0), noise
        self.floor, self.present_size = 1.0, 0.0
        self.begin(initial)

    def begin(self, initial: Array, least: Array | float = 0.0) -> None:
        """Start a run, in which a field at rest counts once it has reached the size `least`."""
        self._previous, self._least = initial.copy(), least
        self.sizes = self._expected = self.norms(initial)[0]
        self._variation = np.zeros_like(initial)
        self._path, self._travel = np.zeros(len(self._fields)), np.ones(len(self._fields))
        self.restart()

    def above_noise(self, distances: Array) -> Array:
        """What is left of each field's distance between two solutions, once rounding is off."""
        if self._noise is None:
            return distances
        return np.maximum(distances - _NOISE_GAIN * self._noise(), 0.0)

    def expect(self, sizes: Array) -> None:
        """Learn how large the fields that are still at rest will become."""
        at_rest = self.sizes == 0
        self._expected = np.where(at_rest, sizes, self._expected)
        self.sizes = np.where(at_rest, _AT_REST * sizes, self.sizes)

    def restart(self) -> None:
        """Forget the earlier levels, which say nothing of what follows a jump."""
        self.age = 0.0
        self._increments: list[Array] = []
        self._widths: list[float] = []

    def norms(self, *arrays: Array) -> Array:
        """The greatest magnitude in each field of each array."""
        norms = np.array([[np.abs(a[f]).max(initial=0) for f in self._fields] for a in arrays])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, norms, op=MPI.MAX)
        return norms

    def distance(self, values: Array, other: Array | None = None) -> float:
        """From other values, or from the last level, relative to the sizes of the last trial."""
        gaps = self.norms(values - (self._previous if other is None else other))[0]
        return float(np.max(self.above_noise(gaps) / (self._trial_sizes + 1e-300)))

    def error(self, step: Step, values: Array, shorter: Sequence[Array] = ()) -> float:
        """The relative error that steps like this one lead to.

        A first step has no levels behind it, and may contain a jump of u that no step resolves.
        It is compared with `shorter`, the results of steps a quarter and a sixteenth as long.
        """
        if shorter:
            size, first, second = self.norms(values, values - shorter[0], shorter[0] - shorter[1])
            first = self.above_noise(first)
            defect = first * _start_factor(first, second, self.order)
        else:
            size, *defects = self.norms(values, *self._defects(step, values))
            defect = self.above_noise(np.max(defects, axis=0))
        if not self.sizes.all():
            # A field that no pilot run has moved has only this step to tell its size.
            self.expect(np.maximum(size, self._least))
        self._trial_sizes, self.present_size = np.maximum(self.sizes, size), float(size.max())
        d = defect / (np.maximum(size, self.floor * self._trial_sizes) + 1e-300) + 1e-300
        # Where u grows of itself, its old errors grow with it, so each e-fold may add less.
        e_folds = np.log(size + 1e-300) - np.log(self._expected + 1e-300)
        growth = np.clip(1 + e_folds, 1.0, _MOST_FOR_GROWTH)
        gathered = 1.0 if shorter else self._gathering(step, d)
        return float(np.max(np.maximum(growth, self._travel) * d * gathered))

    def _gathering(self, step: Step, defects: Array) -> Array:
        """The error that builds up over the steps to come, over one step's defect."""
        steps = np.clip(defects ** (-1 / self.points), 1.0, (1 + self.age / step.width) ** 1.5)
        # Backward Euler's error constant is 1/2, and the fractional formulas' vanish with γ.
        return max(self.order, 0.2) / 2 * steps**self.order

    def _defects(self, step: Step, values: Array) -> list[Array]:
        """On each clock."""
        widths = [step.width, *self._widths]
        clocks = [widths]
        for kernel in self._clocks:
            begins = step.t - np.cumsum(widths)
            clocks.append([kernel.length(t, w) for w, t in zip(widths, begins, strict=True)])
        increment = values - self._previous
        return [increment - _extrapolate(clock, self._increments) for clock in clocks]

    def _remember(self, step: Step, increment: Array) -> None:
        self._increments = [increment, *self._increments][: self.points - 1]
        self._widths = [step.width, *self._widths][: self.points - 1]

    def accept(self, step: Step, values: Array) -> None:
        """Make the values that were judged last the latest level."""
        if self.age:
            increment = values - self._previous
            self._follow_travel(increment)
            self._remember(step, increment)
        self._previous, self.sizes = values.copy(), self._trial_sizes
        self.age += step.width

    def _follow_travel(self, increment: Array) -> None:
        """A front carries its errors along, and gathers more with every width that it travels.

        (Σ‖increment‖ / ‖Σ|increment|‖)² counts those widths: it is 1 for a change in place. With
        its square as a factor, the errors of all widths have a finite sum.
        """
        self._variation += np.abs(increment)
        arrays = (increment, self._variation)
        squares = np.array([[a[f] @ a[f] for f in self._fields] for a in arrays])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, squares)
        self._path += np.sqrt(squares[0])
        ratio = self._path / np.sqrt(squares[1] + 1e-300)
        self._travel = np.clip(ratio**4, 1.0, _MOST_FOR_TRAVEL) ** self.order

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        levels = np.array([self._previous, self._variation, *self._increments])
        widths = [self.age, *self._widths]
        sizes = np.concatenate([self.sizes, self._expected, self._path, self._travel]).tolist()
        return {"levels": levels, "widths": widths, "sizes": sizes}

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""
        self._previous, self._variation, *self._increments = np.array(snapshot["levels"])
        self.age, *self._widths = map(float, snapshot["widths"])
        sizes = np.array(snapshot["sizes"]).reshape(4, -1)
        if sizes.shape[1] == len(self._fields):
            self.sizes, self._expected, self._path, self._travel = sizes
        else:
            # Release 0.1.0 gave all components of a vector one size.
            self.sizes = np.maximum(self.sizes, self.norms(self._previous)[0])
            self._variation[:] = 0.0


@np.errstate(all="ignore")
def _start_factor(first: Array, second: Array, order: float) -> Array:
    """The error of a first step over its distance from one a quarter as long; at least 1.

    If u starts like t^σ, successive distances have the ratio 4^σ. With σ < γ the forcing is
    singular, like t^{σ−γ}, and its value at the end of the step misses most of it: the true rise
    is Γ(1 + σ − γ)/(Γ(1 + σ) Γ(2 − γ)) times the step's.
    """
    power = np.log(first / second) / math.log(4)
    missed = gamma(1 + power - order) / (gamma(1 + power) * gamma(2 - order)) - 1
    factor = missed / -np.expm1(-power * math.log(4))
    return np.where((power > 1e-6) & (power < order), np.maximum(factor, 1.0), 1.0)


def _extrapolate(widths: Sequence[float], increments: Sequence[Array]) -> Array | float:
    """The next increment of the polynomial with these last ones; all are listed newest first."""
    if not increments:
        return 0.0
    ratio = widths[0] / widths[1]
    if len(increments) == 1:
        return ratio * increments[0]
    bend = (widths[0] + widths[1]) / (widths[1] + widths[2])
    return ratio * (1 + bend) * increments[0] - bend * widths[0] / widths[2] * increments[1]
