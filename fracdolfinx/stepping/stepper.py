"""What the time loop asks of a discretised problem."""

from collections.abc import Mapping
from typing import Any, Protocol

from dolfinx import fem
from numpy.typing import NDArray

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.hashes import Fingerprint
from fracdolfinx.core.snapshots import Snapshot
from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.temporal.grid import Step, TimeGrid


class Stepper(Protocol):
    """Advances `u` by one step at a time. Every method is collective.

    Attributes:
        scheme: Its formula in time.
        readings: Of any probes with a measure, in the rows that `Record.add` takes.
        increments: Under collocation, u at each stage of the last attempt less u at its start.
            Once it is accepted, that start is after any jump of the Dirichlet values.
        fixed: The Dirichlet unknowns.
        equal_steps_pay: A step as long as the last reuses a factorisation.
    """

    u: fem.Function
    scheme: Scheme
    increments: Array
    readings: Array
    fixed: NDArray[Any]
    equal_steps_pay: bool

    def attempt(self, step: Step) -> None:
        """Solve the step from the last accepted state, leaving the trial value in `u`.

        Attempting again discards the trial, also after a `SolverError`.
        """

    def accept(self) -> None:
        """Make the last attempt part of the past."""

    @property
    def limits(self) -> tuple[float, float] | None:
        """The bounds within which u is shown at the last level, if it is limited."""

    def limited(self, values: Array) -> Array:
        """Values of u from the last step, as users are shown them."""

    def growth_share(self) -> float:
        """Just after `accept`: how fast a disturbance grows, over the step's mass coefficient.

        It is 0 if the equation has no growth, or if that is not known.
        """

    def finish(self) -> None:
        """After the last step, warn of what shows only over the whole run."""

    def error(self, t: float) -> float | None:
        """‖u − exact‖ in L2, if the exact solution is known."""

    def report(self) -> Mapping[str, Any]:
        """The fields of `Result` that only the stepper knows."""

    def fingerprint(self) -> Fingerprint:
        """What a checkpoint must agree with."""

    def snapshot(self) -> Snapshot:
        """The state after the last accepted step."""

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""

    def space_of(self, key: str) -> fem.FunctionSpace:
        """The space whose local unknowns are the columns of this array in a snapshot."""

    def close(self) -> None:
        """Free the PETSc objects."""


class StepController(Protocol):
    """Decides the steps.

    Attributes:
        grid: The time grid, or for adaptive steps a nominal one with the same ends.
        rejected: The number of attempts discarded.
    """

    grid: TimeGrid
    rejected: int

    @property
    def finished(self) -> bool:
        """Whether the end is reached."""

    def advance(self, stepper: Stepper) -> Step:
        """Have the stepper take and accept one step."""

    @property
    def error(self) -> float | None:
        """The relative error from time stepping so far, if it is estimated."""

    def conclude(self, stepper: Stepper) -> bool:
        """At the end, whether the levels stand. If not, the stepper is taken back to the start."""

    def close(self) -> None:
        """Free the PETSc objects."""

    def fingerprint(self) -> Fingerprint:
        """What a checkpoint must agree with."""

    def snapshot(self) -> Snapshot:
        """The state between two steps."""

    def restore(self, snapshot: Snapshot, stepper: Snapshot) -> None:
        """Continue from a snapshot, beside which the stepper's was taken."""

    def extend(self, earlier: TimeGrid) -> None:
        """Learn that the snapshot just restored was taken on this `grid`, which ended sooner."""
