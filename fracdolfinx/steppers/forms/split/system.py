"""The system of a one-stage step, from matrices that are assembled once."""

from collections.abc import Callable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import analysis, expand_derivatives

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.parallel import any_rank, greatest
from fracdolfinx.mesh.jit import compile_form
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.steppers.forms.lowering import StepForm
from fracdolfinx.steppers.forms.split.parts import Matrix, MatrixSum, Unsound
from fracdolfinx.steppers.forms.split.residual import SplitResidual
from fracdolfinx.steppers.forms.system import StepSystem, inputs_of, values_of
from fracdolfinx.steppers.forms.terms import PointTerm, Term, UniformTerm
from fracdolfinx.temporal.grid import Step

# How closely the parts must add up to F, as a share of each equation's greatest entry.
_AGREEMENT = 1e-9
# The parts may be this many times as large as their sum, before rounding would show.
_MOST_CANCELLATION = 1e6
_CANCEL = "has large parts that cancel"
_SWITCHES = (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue)


class SplitSystem(StepSystem):
    """Each derivative that is known at the unknowns enters F as a Function: D u = w Δu + h.

    So the Jacobian is Σ c A diag(w), plus the derivative of the rest of F.

    Args:
        problem, form: As for `StepSystem`.
        nodal: For some terms at quadrature points, those that take their place at the nodes.

    Attributes:
        is_smooth: The Jacobian holds no switch.
    """

    def __init__(
        self, problem: VariationalProblem, form: StepForm, nodal: Mapping[Any, Term]
    ) -> None:
        self._at_unknowns = {t: t for t in form.terms if isinstance(t, UniformTerm)} | dict(nodal)
        super().__init__(problem, form)

    def _compile(self) -> None:
        problem, form, V = self._problem, self._form, self._problem.u.function_space
        self._rates = {term: fem.Function(V) for term in self._at_unknowns}
        self._others = [term for term in form.terms if term not in self._rates]
        self._whole = form.with_rates(self._rates)
        self._unknowns = [problem.u, form.increment, *self._rates.values()]
        timed = [item for item in (problem.time, *problem.prescribed) if item is not None]
        # Their arrays are too long to watch, and change at every step.
        self._at_points = [item for term in self._others for item in (term.weight, term.history)]
        self._at_points += [term.previous for term in form.own_past]
        self._split = SplitResidual(
            self._whole, self._unknowns + self._at_points, timed, problem.time
        )
        self._slopes: dict[Any, Any] = dict.fromkeys(self._unknowns, 1.0)
        self._histories: dict[Any, Any] = dict.fromkeys(self._rates.values(), 0.0)
        derivatives = self._derivatives_of_rest()
        self._of_rest = {Matrix(a): rate for rate, a in derivatives.items()}
        self.is_smooth = not any(
            analysis.extract_type(a, kind) for a in derivatives.values() for kind in _SWITCHES
        )
        matrices = dict.fromkeys([*(p.matrix for p in self._split.linear), *self._of_rest])
        self._matrices = [matrix for matrix in matrices if matrix is not None]
        read = dict.fromkeys(item for matrix in self._matrices for item in matrix.inputs)
        self.is_linear = set(self._unknowns).isdisjoint(read)
        self._read = [item for item in read if item not in self._unknowns]
        self._sum = MatrixSum(self._matrices) if self._matrices else None
        self._free = np.ones(self.components.exchange.owned)
        self._free[self.fixed[self.fixed < len(self._free)]] = 0.0
        self._assembled: list[Any] | None = None
        self._cancellation = 1.0
        self._own = {*self._at_points, *(term.weight for term in form.terms)}

    def _derivatives_of_rest(self) -> dict[Any, ufl.Form]:
        """By each nodal rate, whose weights scale the columns; and under u, by all else."""
        rest, u = self._split.rest, self._problem.u
        if rest is None:
            return {}
        trial = ufl.TrialFunction(u.function_space)
        sums = {
            u: ufl.derivative(rest, u, trial) + ufl.derivative(rest, self._form.increment, trial)
        }
        for term, rate in self._rates.items():
            if isinstance(term, UniformTerm):
                sums[u] += term.weight * ufl.derivative(rest, rate, trial)
            else:
                sums[rate] = ufl.derivative(rest, rate, trial)
        forms = {rate: expand_derivatives(form) for rate, form in sums.items()}
        return {rate: form for rate, form in forms.items() if not form.empty()}

    def is_sound(self, t: float) -> bool:
        """Whether the parts add up to F, for random unknowns. It leaves u as it is."""
        if self._sum is None:
            return False
        try:
            self._split.update(t)
        except Unsound:
            return False
        exchange, rng = self.components.exchange, np.random.default_rng(self.components.comm.rank)
        kept = [(f, f.x.array.copy()) for f in self._unknowns + self._at_points]
        sizes = self.components.greatest(self.u)[0]
        scales = np.where(sizes > 0, sizes, 1.0)[self.components.labels]
        for function in self._unknowns:
            function.x.array[: len(scales)] = scales * rng.uniform(0.5, 1, len(scales))
            exchange.to_ghosts(function.x.array)
        for function in self._at_points:
            function.x.array[:] += 1.0
        whole = np.zeros(len(self.u))
        fem.assemble_vector(whole, compile_form(self._whole))
        whole, parts = exchange.to_owners(whole), exchange.to_owners(self._split())
        for function, values in kept:
            function.x.array[:] = values
        # Where F is not finite there is nothing to compare.
        finite = np.isfinite(whole)
        gap, size = self.components.greatest(
            np.where(finite, parts - whole, 0.0), np.where(finite, whole, 0.0)
        )
        return bool(np.all(gap <= _AGREEMENT * size))

    def pose(self, step: Step, set_time: Callable[[float], None], previous: Array) -> None:
        """See `StepSystem.pose`. The stepper has set the time."""
        for term in self._others:
            term.load(*term.parts(step.t))
        for term, rate in self._rates.items():
            self._slopes[rate], self._histories[rate] = self._at_unknowns[term].parts(step.t)
            if isinstance(term, UniformTerm):
                term.weight.value = self._slopes[rate]
        self._split.update(step.t)

    def _show_rates(self) -> None:
        for rate, history in self._histories.items():
            values = np.multiply(self.increment, self._slopes[rate], out=rate.x.array)
            values += history

    def residual(self) -> Array:
        """See `StepSystem.residual`."""
        self._show_rates()
        return self._split()

    def load_sizes(self) -> Array:
        """See `StepSystem.load_sizes`. A stored load rounds the same way in every iteration."""
        sizes, exchange = np.zeros(len(self.u)), self.components.exchange
        for factor, load in self._split.loads:
            sizes += abs(factor) * np.abs(load)
        return exchange.to_owners(sizes)[: exchange.owned]

    def _weights(self) -> dict[Matrix, Any]:
        """c w for each matrix."""
        found: dict[Any, Any] = {}
        for part in filter(lambda part: part.value != 0, self._split.linear):
            slope = part.value * self._slopes[part.function]
            found[part.matrix] = found[part.matrix] + slope if part.matrix in found else slope
        return found | {matrix: self._slopes[rate] for matrix, rate in self._of_rest.items()}

    def inputs(self) -> list[Array]:
        """See `StepSystem.inputs`."""
        return self._numbers() + [values_of(item) for item in self._read]

    def _numbers(self) -> list[Any]:
        weights = self._weights()
        return [np.asarray(weights.get(matrix, 0.0)) for matrix in self._matrices]

    def lags_within(self, share: float, minor: Array | None) -> bool:
        """Whether each factor in the Jacobian is that near its last assembly's.

        Any other input but u must be the same, since the least change of t could move a front.

        Stored matrices whose factors have changed by more may still pass, if Σ |Δc| Σ_j |A_ij| is
        at most `minor` in each row i.
        """
        if self._assembled is None:
            return False
        near, shift, share = True, 0.0, share / self._cancellation
        shares = [share] * len(self._matrices) + [share * (i in self._own) for i in self._read]
        states = zip(shares, self.inputs(), self._assembled, strict=True)
        for matrix, (allowed, now, then) in zip_longest(self._matrices, states):
            if np.all(np.abs(now - then) <= allowed * np.abs(then)):
                continue
            if minor is None or matrix is None or matrix in self._of_rest:
                near = False
            else:
                shift = shift + np.abs(now - then).max() * matrix.row_sizes
        if near and minor is not None:
            near = bool(np.all(shift * self._free <= minor))
        return not any_rank(self.components.comm, not near)

    def create_matrix(self) -> PETSc.Mat:
        """See `StepSystem.create_matrix`."""
        assert self._sum is not None
        return self._sum.create()

    def assemble_matrix(self, matrix: PETSc.Mat) -> None:
        """See `StepSystem.assemble_matrix`."""
        assert self._sum is not None
        self._show_rates()
        for part in self._of_rest:
            part.assemble()
        weights, owned = self._weights(), len(self._free)
        terms = [(w[:owned] if np.ndim(w) else w) * A.diagonal for A, w in weights.items()]
        gross, net = self._free * sum(map(np.abs, terms)), np.abs(sum(terms)) + 1e-300
        with np.errstate(over="ignore"):
            self._cancellation = greatest(
                self.components.comm, np.fmax.reduce(gross / net, initial=1)
            )
        if self._cancellation > _MOST_CANCELLATION:
            raise Unsound(_CANCEL)
        self._sum.write(matrix, weights, self._free)
        self._assembled = [np.array(values) for values in self.inputs()]

    def require_no_cancelling_loads(self, magnitudes: Array) -> None:
        """Compare them with the terms in u, given `Jacobian.magnitudes`, after a step's solve."""
        if np.ndim(gross := self._split.gross_load(len(self._free))):
            sizes = magnitudes @ self.components.greatest(self.u, self.increment).max(axis=0)
            cancels = self._free * gross > _MOST_CANCELLATION * sizes
            if any_rank(self.components.comm, cancels.any()):
                raise Unsound(_CANCEL)

    def causes(self) -> dict[Any, str]:
        """The terms and inputs that have kept assembly in the steps, each with the reason."""
        found: dict[Any, str] = {}
        rest = [] if self._split.rest is None else inputs_of(self._split.rest)
        for term in self._others:
            if isinstance(term, PointTerm):
                found[term] = "keeps its past at the quadrature points, so it is assembled"
        if not self.is_linear:
            found[self._problem.u] = "enters F nonlinearly, so those terms are assembled"
        for item in (self._problem.time, *self._problem.prescribed):
            if item in self._read and any(item in part.inputs for part in self._of_rest):
                found[item] = "is in a coefficient of u that is not a sum of products a(t) b(x)"
        for item, count in self._split.assemblies.items():
            if count > 1:
                found[item] = f"is not a mere factor, so its terms were assembled {count} times"
        if rest and not found and not self._others:
            found[self._problem.u] = (
                "is in a term that could not be taken apart, which is assembled"
            )
        return found

    @property
    def path(self) -> str:
        """How a step gets its matrix."""
        return "stored matrices" + " and an assembled rest" * (self._split.rest is not None)

    def close(self) -> None:
        """See `StepSystem.close`."""
        for item in (self._split, self._sum, *self._of_rest):
            if item is not None:
                item.close()
