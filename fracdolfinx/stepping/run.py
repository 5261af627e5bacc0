"""The time loop, shared by every kind of problem."""

import time
from array import array
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.hashes import Fingerprint, digest
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.fem.probes import Probes
from fracdolfinx.stepping.stepper import StepController, Stepper


@dataclass(frozen=True, slots=True)
class State:
    """One time level.

    Attributes:
        step: Its number; the start is 0.
        t: Its time.
        u: The solution. The next step overwrites it, so copy what you keep.
    """

    step: int
    t: float
    u: fem.Function


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A finished run. Apart from `u` and `seconds`, it is the same on every rank.

    Attributes:
        u: The solution at the end.
        times: Every time level, from the start.
        probes: Each probe's values at those times.
        errors: The L2 error at those times, if the exact solution is known.
        seconds: The time taken by "setup" and by "stepping".
        history: The engine used.
        coefficients: "quadrature" if every cell took it, otherwise "nodal".
        quadrature_cells: How many cells took quadrature.
        iterations: Of the linear solver, in total.
        rejected: How many adaptive steps were tried in vain.
        time_error_estimate: With adaptive steps, the greatest error from time stepping at any
            level, as a share of the greatest |u|. A second run measures it.
        integral_final: ∫ u at the end.
        balance: What "storage", "memory" and the scheme's "time_error" took up over the run; what
            entered through "source", "boundary", "wells" and "reaction"; and the "imbalance".
    """

    u: fem.Function
    times: Array
    probes: Mapping[str, Array]
    errors: Array | None
    seconds: Mapping[str, float]
    history: str
    coefficients: str
    quadrature_cells: int = 0
    iterations: int = 0
    rejected: int = 0
    integral_final: float | None = None
    balance: Mapping[str, float] = field(default_factory=dict)
    time_error_estimate: float | None = None

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.times) - 1

    @property
    def error_l2_max(self) -> float | None:
        """The greatest error after the start."""
        return None if self.errors is None else float(self.errors[1:].max())

    @property
    def error_l2_final(self) -> float | None:
        """The error at the end."""
        return None if self.errors is None else float(self.errors[-1])


class Checkpointer(Protocol):
    """Saves a run as it goes, as `fracdolfinx.Checkpoint` does."""

    def attach(self, run: "Run") -> AbstractContextManager[Callable[[], None]]:
        """Restore the run if it is to be resumed, and give what to call after each step."""


class Run:
    """A stepper, its pace, and the record of every level. Every method is collective.

    Attributes:
        state: The latest level.
    """

    def __init__(
        self, stepper: Stepper, controller: StepController, probes: Probes, began: float
    ) -> None:
        self.stepper, self.controller, self.probes = stepper, controller, probes
        self.comm = stepper.u.function_space.mesh.comm
        self._record_start()
        self._seconds = {"setup": time.perf_counter() - began, "stepping": 0.0}

    def states(self, checkpointer: Checkpointer | None = None) -> Generator[State, None, None]:
        """Every level from the present one on. The run is closed when this ends.

        Level 0 comes again if adaptive steps repeat the run; the earlier levels are then void.
        """
        with ExitStack() as stack:
            stack.enter_context(closing(self))
            if checkpointer is not None and not hasattr(checkpointer, "attach"):
                raise InputError(
                    f"checkpoint must be a Checkpoint(path, every), not {brief(checkpointer)}"
                )
            after_step = stack.enter_context(checkpointer.attach(self)) if checkpointer else None
            yield self.state
            yield from self._to_the_end(after_step)
            while not self.controller.conclude(self.stepper):
                self._record_start()
                yield self.state
                yield from self._to_the_end(after_step)
            self.stepper.finish()

    def _to_the_end(self, after_step: Callable[[], None] | None) -> Iterator[State]:
        while not self.controller.finished:
            began = time.perf_counter()
            step = self.controller.advance(self.stepper)
            self._record(step.n, step.t)
            self._seconds["stepping"] += time.perf_counter() - began
            yield self.state
            # After the caller has dealt with the level, so that a resumed run repeats nothing.
            if after_step is not None:
                after_step()

    def close(self) -> None:
        """Free the PETSc objects."""
        self.stepper.close()
        self.controller.close()

    def _record_start(self) -> None:
        self._times, self._readings, self._errors = array("d"), array("d"), array("d")
        self._record(0, self.controller.grid.start)

    def _record(self, step: int, t: float) -> None:
        self.state = State(step, t, self.stepper.u)
        self._times.append(t)
        if self.probes.names:
            self._readings.extend(self.probes(self.stepper.u).ravel().tolist())
        if (error := self.stepper.error(t)) is not None:
            self._errors.append(error)

    def rows(self, first: int = 0) -> tuple[Array, Array]:
        """The times from level `first` on, and the probes' values at them. Not collective."""
        times, width = np.array(self._times[first:]), int(np.prod(self.probes.shape))
        return times, np.reshape(self._readings[first * width :], (len(times), *self.probes.shape))

    def result(self) -> Result:
        """The run so far."""
        times, readings = self.rows()
        return Result(
            u=self.stepper.u,
            times=times,
            probes={name: readings[:, i] for i, name in enumerate(self.probes.names)},
            errors=np.array(self._errors) if self._errors else None,
            seconds=dict(self._seconds),
            rejected=self.controller.rejected,
            time_error_estimate=self.controller.error,
            **self.stepper.report(),
        )

    def fingerprint(self) -> Fingerprint:
        """What a checkpoint must agree with."""
        recorded: Fingerprint = {"probes": digest(repr(self.probes.places).encode())}
        return self.stepper.fingerprint() | self.controller.fingerprint() | recorded

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        record = {"times": self._times, "probes": self._readings, "errors": self._errors}
        state = nested("stepper", self.stepper.snapshot()) | nested(
            "pacer", self.controller.snapshot()
        )
        return state | record | {"stepping": self._seconds["stepping"]}

    def space_of(self, key: str) -> fem.FunctionSpace:
        """The space whose local unknowns are the columns of this array in a snapshot."""
        return self.stepper.space_of(key.rpartition("stepper.")[2])

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""
        self.controller.restore(section("pacer", snapshot), section("stepper", snapshot))
        self.stepper.restore(section("stepper", snapshot))
        self._times, self._readings, self._errors = (
            array("d", snapshot[name]) for name in ("times", "probes", "errors")
        )
        self._seconds["stepping"] = float(snapshot["stepping"])
        self.state = State(len(self._times) - 1, self._times[-1], self.stepper.u)
