"""UFL formulas in x, t and Constants, evaluated by NumPy instead of cell by cell."""

from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import analysis
from ufl.core.expr import Expr

from fracdolfinx.coefficients.fields import ComponentsField, Evaluator, Field, Piece
from fracdolfinx.coefficients.ufl_tapes import expression_of
from fracdolfinx.mesh.points import Points


class Formula:
    """A scalar formula at fixed points. It follows its Constants."""

    def __init__(self, value: Expr, time: fem.Constant | None, x: np.ndarray) -> None:
        self._value, self._time, self._x = value, time, x
        self._constants = [c for c in analysis.extract_constants(value) if c is not time]
        self._seen: list[bytes] | None = None

    def __call__(self, t: float, u: Any = None) -> Any:
        """The values at time t."""
        numbers = [constant.value.tobytes() for constant in self._constants]
        if numbers != self._seen:
            expression = expression_of(self._value, self._time)
            assert expression is not None
            self._seen, self._evaluate = numbers, expression.bind(self._x)
        return self._evaluate(t)


class _FormulaField(Field):
    def __init__(self, value: Expr, time: fem.Constant | None, like: Field) -> None:
        self._value, self._time = value, time
        self.uniform, self.steady, self.discontinuous = False, like.steady, like.discontinuous

    def bind(self, points: Points) -> Evaluator:
        return Formula(self._value, self._time, points.x)

    def pieces(self) -> list[Piece]:
        expression = expression_of(self._value, self._time)
        return [] if expression is None else [Piece.of(expression)]


def as_formula(value: Any, field: Field, time: fem.Constant | None) -> Field:
    """The field of this value; a faster one, if the value is a UFL formula without a jump."""
    if not isinstance(value, Expr) or field.discontinuous:
        return field
    entries = [value[i] for i in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]
    if any(expression_of(entry, time) is None for entry in entries):
        return field
    parts: list[Field] = [_FormulaField(entry, time, field) for entry in entries]
    return ComponentsField(parts, value.ufl_shape) if value.ufl_shape else parts[0]
