"""The source that makes a given function the solution."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import sympy
import ufl

from fracdolfinx.coefficients.expressions import AXES, Expression
from fracdolfinx.coefficients.fields import Evaluator, Field
from fracdolfinx.coefficients.parser import parse
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError
from fracdolfinx.mesh.points import Points
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.manufactured_memory import KnownDerivative
from fracdolfinx.models.manufactured_symbols import SYMBOLS, TIME, separate, to_symbols, to_tape
from fracdolfinx.temporal.derivatives import (
    Coefficient,
    Derivative,
    DistributedOrder,
    Hadamard,
    split_at_one,
)

# A coefficient's field; the part of its value that is meant; the derivative of u it multiplies.
_Product = tuple[Field, tuple[int, ...], Expression]


def manufactured_source(model: Diffusion, start: float) -> Field:
    """f = m u_tt + s u_t + Σ w D^γ u + ∇·(v u) − ∇·(K∇u) + r u for u = `model.exact`. Collective.

    Derivatives in x and t are symbolic. D^γ u is integrated from `start` to about ten digits.

    Raises:
        InputError: f is not a function, or cannot be derived.
    """
    try:
        if model.fractional_laplacian is not None or model.wells:
            what = "wells" if model.wells else "a fractional Laplacian"
            raise InputError(f"it cannot be derived with {what}; write the source out")
        return _Manufactured(model, start)
    except InputError as error:
        raise InputError(f"source 'manufactured': {error}") from None
    except (RecursionError, OverflowError):
        raise InputError("source 'manufactured': exact is too involved to differentiate") from None


def exact_rate(model: Diffusion, start: float) -> Field:
    """u_t of the exact solution, with t counted from the start."""
    try:
        exact = to_symbols("exact", parse("exact", model.exact, model.names), "xyzt", start)
        return _Tape(to_tape(exact.diff(TIME)), start)
    except (InputError, RecursionError, OverflowError) as error:
        raise InputError(f"exact cannot be differentiated ({error}); give initial_rate") from None


class _Manufactured(Field):
    """Only u is symbolic. The coefficients enter by their values, so they may have any form."""

    uniform = steady = False

    def __init__(self, model: Diffusion, start: float) -> None:
        self._model, self._start, self._terms = model, start, model.terms
        self._axes = [SYMBOLS[name] for name in AXES[: model.domain.dim]]
        fields = {role: quantity.field for role, quantity in model.quantities(start).items()}
        self._fields = {r: f for r, f in fields.items() if not r.startswith(("source", "initial"))}
        self.discontinuous = any(field.discontinuous for field in self._fields.values())
        self.may_become_discontinuous = any(
            field.may_become_discontinuous for field in self._fields.values()
        )

        exact = parse("exact", model.exact, model.names)
        self._pieces = separate(to_symbols("exact", exact, "xyzt", start))
        self._solution = self._derived(lambda u: u)
        self._products = self._diffusion() + self._advection()
        # The first levels of a graded grid can round to the start. Only beside u_t is the source
        # ever needed at the start itself.
        self._earliest = 0.0
        if isinstance(model.storage, Real) and model.storage == 0:
            self._earliest = math.ulp(start) / 4
        else:
            rate = sympy.Add(*[g.diff(TIME) * profile for g, profile in self._pieces.items()])
            self._products.append((fields["storage"], (), to_tape(rate)))
        if model.has_inertia:
            curvature = [g.diff(TIME, 2) * profile for g, profile in self._pieces.items()]
            self._products.append((fields["inertia"], (), to_tape(sympy.Add(*curvature))))
        self._factors = [(to_tape(profile), g) for g, profile in self._pieces.items()]
        self._tapes: dict[Any, tuple[Expression, Expression]] = {}

    def _known(self, term: Derivative, g: sympy.Expr, times: int, x: Array) -> KnownDerivative:
        """Of a factor g of u (0), or of its rate on the term's clock (1)."""
        if times:
            g = g.diff(TIME) * (TIME + self._start if isinstance(term, Hadamard) else 1)
        if g not in self._tapes:
            # The term t − t keeps a constant a function of time, as Riemann-Liouville needs it.
            function = to_tape(g) if g.has(TIME) else parse("g", f"{float(g)!r} + (t - t)", {})
            self._tapes[g] = function, to_tape(g.diff(TIME))
        return KnownDerivative(term, self._start, *self._tapes[g], x)

    def _derived(self, operator: Callable[[sympy.Expr], sympy.Expr]) -> Expression:
        """A linear operator in space applied to u, keeping the factors in t apart."""
        parts = [
            g * operator(profile) if g.free_symbols <= {TIME} else operator(g * profile)
            for g, profile in self._pieces.items()
        ]
        return to_tape(sympy.Add(*parts))

    def _partial(self, factor: int, *axes: int) -> Expression:
        # One axis at a time: SymPy would otherwise try to simplify the result.
        def operator(u: sympy.Expr) -> sympy.Expr:
            for axis in axes:
                u = u.diff(self._axes[axis])
            return factor * u

        return self._derived(operator)

    def _diffusion(self) -> list[_Product]:
        """−K : ∇∇u − (∇·K)·∇u."""
        field, axes = self._fields["diffusivity"], range(len(self._axes))
        products: list[_Product]
        if field.shape:
            products = [
                (field, (i, j), self._partial(-1 if i == j else -2, i, j))
                for i in axes
                for j in axes[i:]
            ]
        else:
            laplacian = self._derived(lambda u: -sum(u.diff(a).diff(a) for a in self._axes))
            products = [(field, (), laplacian)]
        for j in () if field.uniform else axes:
            for i in axes if field.shape else [j]:
                slope = self._slope("diffusivity", (i, j) if field.shape else (), i)
                products.append((slope, (), self._partial(-1, j)))
        return products

    def _advection(self) -> list[_Product]:
        """v·∇u + (∇·v) u."""
        if (field := self._fields.get("velocity")) is None:
            return []
        axes = range(len(self._axes))
        products: list[_Product] = [(field, (i,), self._partial(1, i)) for i in axes]
        for i in () if field.uniform else axes:
            products.append((self._slope("velocity", (i,), i), (), self._solution))
        return products

    def _slope(self, role: str, index: tuple[int, ...], axis: int) -> Field:
        """The derivative along an axis of one entry of K or v."""
        model = self._model
        entry = _entry(getattr(model, role), index)
        if isinstance(entry, Real | str):
            text = entry if isinstance(entry, str) else repr(float(entry))
            symbols = to_symbols(role, parse(role, text, model.names), "xyz")
            return _Tape(to_tape(symbols.diff(self._axes[axis])))
        scope = model.scope(self._start)
        if isinstance(entry, ufl.core.expr.Expr) and not scope.field(role, entry).discontinuous:
            slope = ufl.algorithms.expand_derivatives(entry.dx(axis)) if _has_mesh(entry) else 0
            return scope.field(role, slope if _has_mesh(slope) else float(ufl.as_ufl(slope)(())))
        if callable(entry) and not isinstance(entry, ufl.core.expr.Expr):
            raise InputError(
                f"{role} is a Python function, which cannot be differentiated; "
                "give it as an expression string or in UFL"
            )
        raise InputError(
            f"{role} may jump between cells or regions, where the source would not be a "
            "function; give it as one smooth expression"
        )

    def bind(self, points: Points) -> Evaluator:
        x = points.x
        used = [f for r, f in self._fields.items() if r.startswith(("order", "weight", "reaction"))]
        used += [field for field, _, _ in self._products]
        coefficients = {field: field.bind(points) for field in dict.fromkeys(used)}
        products = [(field, index, part.bind(x)) for field, index, part in self._products]
        reaction = self._fields.get("reaction")
        solution = self._solution.bind(x) if reaction else None
        profiles = [profile.bind(x) for profile, _ in self._factors if self._terms]

        @cache
        def known(term: int, factor: int, times: int) -> KnownDerivative:
            return self._known(self._terms[term], self._factors[factor][1], times, x)

        @np.errstate(all="ignore")
        def evaluate(t: float, u: Any = None) -> Any:
            source, elapsed = np.zeros(len(points)), max(t - self._start, self._earliest)
            if not len(points):
                return source
            values = {f: at(t) for f, at in coefficients.items() if f is not reaction}
            for field, index, part in products:
                source += (values[field][index] if index else values[field]) * part(elapsed)
            if reaction and solution:
                exact = np.broadcast_to(solution(elapsed), len(points))
                source += coefficients[reaction](t, exact) * exact
            for i, term in enumerate(self._terms):
                if isinstance(term.order, DistributedOrder):
                    order = term.order.mixture
                else:
                    order = values[self._fields[f"order{i}"]]
                for times, lower, share in split_at_one(order):
                    weight = share * values[self._fields[f"weight{i}"]]
                    for k, profile in enumerate(profiles):
                        source += weight * known(i, k, times)(elapsed, lower) * profile(elapsed)
            if elapsed == 0 and not np.isfinite(source).all():
                raise InputError(
                    f"the manufactured source is not finite at the start, and a time level rounds "
                    f"to the start, t = {t:g}; lower time.grading or time.steps"
                )
            return source

        return evaluate

    def switches(self) -> list[Field]:
        return [switch for field in self._fields.values() for switch in field.switches()]

    def labels(self) -> list[Field]:
        return [label for field in self._fields.values() for label in field.labels()]

    def formula(self) -> str:
        return f"manufactured from {self._fields['exact'].formula()}"


class _Tape(Field):
    def __init__(self, expression: Expression, start: float = 0.0) -> None:
        self._expression, self._start = expression, start

    def bind(self, points: Points) -> Evaluator:
        evaluate = self._expression.bind(points.x)
        return lambda t, u=None: evaluate(t - self._start)


def _has_mesh(expression: Any) -> bool:
    return bool(ufl.domain.extract_domains(ufl.as_ufl(expression)))


def _entry(value: Coefficient, index: tuple[int, ...]) -> Coefficient:
    """One entry of a vector or a matrix, in any of the ways in which those may be given."""
    if isinstance(value, ufl.core.expr.Expr):
        return value[index] if value.ufl_shape else value
    if isinstance(value, Mapping) or not isinstance(value, list | tuple | np.ndarray):
        return value
    row = value[index[0]]
    if len(index) == 1:
        return row
    if isinstance(row, list | tuple | np.ndarray):
        return row[index[1]]
    return row if index[0] == index[1] else 0.0
