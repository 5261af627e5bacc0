"""What the time loop asks of a discretised problem."""

from collections.abc import Mapping
from typing import Any, Protocol

from dolfinx import fem

from fracdolfinx.history.engine import Snapshot
from fracdolfinx.temporal.grid import Step

# What makes a problem the one it is: by name, a text, or sums paired with their scales.
Identity = dict[str, str | list[float]]


class Stepper(Protocol):
    """Advances `u` by one step at a time. Every method is collective."""

    u: fem.Function

    def attempt(self, step: Step) -> None:
        """Solve the step from the last accepted state, leaving the trial value in `u`.

        Attempting again discards the trial, also after a `SolverError`.
        """

    def accept(self) -> None:
        """Make the last attempt part of the past."""

    def error(self, t: float) -> float | None:
        """‖u − exact‖ in L2, if the exact solution is known."""

    def report(self) -> Mapping[str, Any]:
        """The fields of `Result` that only the stepper knows."""

    def identity(self) -> Identity:
        """What a checkpoint must agree with."""

    def snapshot(self) -> Snapshot:
        """The state after the last accepted step."""

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""

    def space_of(self, key: str) -> fem.FunctionSpace:
        """The space whose local unknowns are the columns of this array in a snapshot."""

    def close(self) -> None:
        """Free the PETSc objects."""
