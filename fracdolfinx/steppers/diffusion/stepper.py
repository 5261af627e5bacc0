"""What the stepper of a `Diffusion` does under any scheme: keep u, the balance and the state."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.hashes import Fingerprint
from fracdolfinx.core.snapshots import Snapshot, nested, section
from fracdolfinx.operators.projection import ErrorNorm
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.schemes.stage_memory import StageMemory
from fracdolfinx.steppers.diffusion.discretisation import Discretisation
from fracdolfinx.steppers.diffusion.equation import NO_AMOUNTS, UPTAKES, Equation
from fracdolfinx.steppers.diffusion.fingerprint import fingerprint_of
from fracdolfinx.temporal.grid import Step

# The most corrections: by Newton's method; of a linear step; and of those held at u = 0.
NEWTON_LIMIT, REFINEMENTS, CAUTIOUS = 30, 3, 3
# Of u's greatest root mean square.
_TOLERATED_SHIFT = 1e-3


class DiffusionStepper(ABC):
    """The `Stepper` of a `Diffusion` model. A subclass makes its `memory` and `equation`.

    Attributes:
        previous: u at the last accepted step.
        totals: This rank's share of the mass balance.
    """

    memory: Memory | StageMemory
    equation: Equation
    increments: Array
    equal_steps_pay = False

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.space, self.scheme = problem, problem.space, problem.scheme
        self.u = fem.Function(self.space.V, name="u")
        self.evolving, self.fixed = [slice(self.space.owned)], problem.transport.fixed
        self._values = self.u.x.array
        self._values[:] = self.previous = problem.initial_values()
        self._greatest_norm = self._norm_of(self.previous)
        self._nonlinear = any(q.field.nonlinear for q in problem.quantities.values())
        exact = problem.quantities.get("exact")
        self._error = exact and ErrorNorm(self.space, exact)
        self.totals = NO_AMOUNTS | ({"inertia": 0.0} if "inertia" in problem.quantities else {})
        for operator in problem.matrix_free:
            self.totals |= dict.fromkeys(operator.rates(self.previous), 0.0)
        self._uncounted = 0
        self._forget()

    def _forget(self) -> None:
        """Drop what only helps to guess the next step."""
        self._norm = 0.0

    @abstractmethod
    def attempt(self, step: Step) -> None:
        """See `Stepper.attempt`."""

    @abstractmethod
    def accept(self) -> None:
        """See `Stepper.accept`."""

    def substeps(self, step: Step) -> int:
        """Into how many equal parts a step of a fixed grid must be cut."""
        return 1

    @property
    def highest_order(self) -> float:
        """Of the equation's time derivatives, among which u_t has 1."""
        return self.problem.highest_order

    @property
    def leading_orders(self) -> Array:
        """See `Discretisation.leading_order`."""
        return np.array([self.problem.leading_order])

    def _norm_of(self, values: Array) -> float:
        owned = values[: self.space.owned]
        return math.sqrt(self.space.comm.allreduce(owned @ owned))

    def _warm_up(self) -> None:
        """Try the first step, so that compiling and refusing bad options belong to the set-up."""
        try:
            # The real attempt reports a failure, or with adaptive steps may well avoid it.
            with suppress(SolverError):
                self.attempt(self.problem.grid.step(1))
        except BaseException:
            self.close()
            raise
        self._values[:] = self.previous
        self._uncounted = self.equation.iterations

    def show_time(self) -> None:
        """Evaluating moves the user's time Constant about; between steps it is the level's."""
        if self.problem.clock is not None:
            self.problem.clock.value = self.memory.time

    def _diverged(self) -> SolverError:
        names = [q.name for q in self.problem.quantities.values() if q.field.nonlinear]
        return SolverError(
            f"Newton's method did not converge; take shorter steps, or smooth the "
            f"{' or the '.join(names) or 'data'} where it jumps in u"
        )

    def _keep(self, width: float, rates: Mapping[str, float], norm: float) -> None:
        """End a step, given the terms' mean integrals in it and the norm of u after it."""
        if not self.problem.adaptive:
            self.equation.warn_if_outrun()
        for name, rate in rates.items():
            self.totals[name] += width * rate
        self.previous, self._norm = self._values.copy(), norm
        self._greatest_norm = max(self._greatest_norm, norm)
        self.show_time()

    def growth_share(self) -> float:
        """See `Stepper.growth_share`."""
        return self.equation.growth_share()

    def finish(self) -> None:
        """See `Stepper.finish`. Where nothing else fixes the level of u, lost mass shifts it."""
        if (capacity := self.equation.capacity(self.problem.grid.elapsed[-1])) is None:
            return
        shift = abs(self._balance()["imbalance"]) / (capacity + 1e-300)
        size = self._greatest_norm / math.sqrt(self.space.pattern.global_size)
        if shift > _TOLERATED_SHIFT * size > 0:
            warnings.warn(
                f"rounding has shifted u by about {shift:.2g}, because steps in this closed domain "
                "are very many times its diffusion time; take shorter ones, or lower the "
                "diffusivity, which then hardly matters",
                stacklevel=2,
            )

    def error(self, t: float) -> float | None:
        """See `Stepper.error`."""
        return self._error(self.u, t) if self._error else None

    def report(self) -> Mapping[str, Any]:
        """See `Stepper.report`."""
        cells = self.problem.layout.quadrature_cells
        return {
            "history": self.problem.plan.engine,
            "coefficients": "quadrature" if cells == self.space.cell_count else "nodal",
            "quadrature_cells": cells,
            "iterations": self.equation.iterations - self._uncounted,
            "integral_final": self.space.integral(self._values),
            "balance": self._balance(),
        }

    def _balance(self) -> dict[str, float]:
        totals = self._global_totals()
        net = sum(-amount if name in UPTAKES else amount for name, amount in totals.items())
        return totals | {"imbalance": net}

    def _global_totals(self) -> dict[str, float]:
        sums = self.space.comm.allreduce(np.array(list(self.totals.values())))
        return dict(zip(self.totals, sums.tolist(), strict=True))

    def fingerprint(self) -> Fingerprint:
        """See `Stepper.fingerprint`."""
        fingerprint = fingerprint_of(self.problem)
        self.show_time()
        return fingerprint

    def snapshot(self) -> Snapshot:
        """See `Stepper.snapshot`."""
        state = nested("memory", self.memory.snapshot()) | nested("balance", self._global_totals())
        return state | {"u": self.previous[None]}

    def restore(self, snapshot: Snapshot) -> None:
        """See `Stepper.restore`."""
        self._values[:] = self.previous = np.array(snapshot["u"][0])
        self.memory.restore(section("memory", snapshot))
        self._forget()
        self.show_time()
        share = float(self.space.comm.rank == 0)
        self.totals |= {k: share * float(v) for k, v in section("balance", snapshot).items()}

    def space_of(self, key: str) -> fem.FunctionSpace:
        """See `Stepper.space_of`."""
        return self.space.V

    def close(self) -> None:
        """See `Stepper.close`."""
        self.equation.close()
