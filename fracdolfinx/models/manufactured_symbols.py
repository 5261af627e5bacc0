"""From a tape to SymPy and back. No text is ever handed to SymPy."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.codegen import cfunctions

from fracdolfinx.coefficients.expressions import AXES, OPERATIONS, Expression, Operation
from fracdolfinx.core.errors import InputError

MAX_OPERATIONS = 200
SYMBOLS = {name: sympy.Symbol(name, real=True) for name in (*AXES, "t")}
TIME = SYMBOLS["t"]
_MAX_PRODUCTS = 32


class Power(sympy.Function):
    """b^p. SymPy's own power differentiates to p b^p b′/b, which is 0/0 wherever b vanishes."""

    @classmethod
    def eval(cls, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr | None:
        """1 for p = 0 and b for p = 1."""
        return sympy.S.One if exponent.is_zero else base if (exponent - 1).is_zero else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """The derivative by b or by p."""
        base, exponent = self.args
        return exponent * Power(base, exponent - 1) if argindex == 1 else self * sympy.log(base)


class Exp(sympy.Function):
    """SymPy's own exponential splits e^{1000 (x − 1)} into factors that overflow."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Itself."""
        return self


class Expm1(sympy.Function):
    """e^a − 1."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """e^a."""
        return Exp(*self.args)


def _log(argument: sympy.Expr) -> sympy.Expr:
    """Keeps log(t/a) accurate just after a start time a."""
    constant, rest = argument.as_coeff_Add()
    return cfunctions.log1p(rest) if abs(_float(constant) - 1) < 1e-15 else sympy.log(argument)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SMOOTH: dict[str, Callable[..., sympy.Expr]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg")},
    **{name: getattr(sympy, name) for name in (*_CIRCULAR, *(f"a{n}" for n in _CIRCULAR))},
    **{name: getattr(sympy, name) for name in ("gamma", "erf", "erfc", "atan2")},
    "exp": Exp,
    "expm1": Expm1,
    "log1p": cfunctions.log1p,
    "log": _log,
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "pow": Power,
    "sqrt": lambda a: Power(a, 0.5),
    "hypot": lambda a, b: Power(a * a + b * b, 0.5),
}
_NAMES = {"Add": "add", "Mul": "mul", "Pow": "pow", "Power": "pow", "Exp": "exp", "Expm1": "expm1"}


def to_symbols(name: str, expression: Expression, smooth_in: str, start: float = 0.0) -> sympy.Expr:
    """The quantity `name` with TIME counted from `start`, if it is smooth in these variables."""
    for used in expression.inputs():
        raise InputError(f"{name} uses input '{used}', and data cannot be differentiated")
    if sum(e.name in OPERATIONS and bool(e.variables) for e in expression.tape) > MAX_OPERATIONS:
        raise InputError(
            f"{name} is too long to differentiate; the limit is {MAX_OPERATIONS} operations"
        )
    values: list[Any] = []
    for operation, arguments, variables in expression.tape:
        if operation == "number":
            value = np.float64(arguments[0])
        elif operation in SYMBOLS:
            value = SYMBOLS[operation] + (start if operation == "t" else 0)
        elif not any(isinstance(values[a], sympy.Expr) for a in arguments):
            with np.errstate(all="ignore"):
                value = OPERATIONS[operation](*[values[a] for a in arguments])
        elif operation in _SMOOTH or variables.isdisjoint(smooth_in):
            build = _SMOOTH.get(operation) or sympy.Function(operation)
            value = build(*[_symbolic(values[a]) for a in arguments])
        else:
            raise InputError(
                f"{name} may jump or have a kink in {', '.join(sorted(variables & {*smooth_in}))}; "
                "write it without comparisons, where, abs, min, max, sign, floor, ceil and %"
            )
        # Constants stay with NumPy, where a tower of powers overflows at once.
        is_constant = isinstance(value, sympy.Expr) and value.is_Atom and not value.is_Symbol
        values.append(np.float64(_float(value)) if is_constant else value)
    return _symbolic(values[-1])


def _symbolic(value: Any) -> sympy.Expr:
    return value if isinstance(value, sympy.Expr) else sympy.Float(float(value))


def _float(atom: sympy.Expr) -> float:
    return float(atom) if atom.is_extended_real else math.nan


def to_tape(formula: sympy.Expr) -> Expression:
    """The formula as a tape, in which the parts that do not change with t come together."""
    tape: list[Operation] = []
    positions: dict[sympy.Expr, int] = {}

    def append(name: str, *operands: int) -> int:
        variables = frozenset().union(*(tape[i].variables for i in operands))
        tape.append(Operation(name, operands, variables | ({name} & {*SYMBOLS})))
        return len(tape) - 1

    def fold(name: str, operands: list[int]) -> int:
        return reduce(lambda a, b: append(name, a, b), operands)

    def write(node: sympy.Expr) -> int:
        name = _NAMES.get(type(node).__name__, type(node).__name__)
        if node.is_Symbol:
            return append(node.name)
        if node.is_Atom:
            tape.append(Operation("number", (_float(node),), frozenset()))
            return len(tape) - 1
        if name not in OPERATIONS:
            raise InputError(f"a derivative needs the function {name}, which is not available")
        operands = [position(argument) for argument in node.args]
        if name not in ("add", "mul"):
            return append(name, *operands)
        groups: dict[tuple[bool, bool], list[int]] = {}
        for i in operands:
            variables = tape[i].variables
            groups.setdefault(("t" in variables, bool(variables - {"t"})), []).append(i)
        return fold(name, [fold(name, groups[key]) for key in sorted(groups)])

    def position(node: sympy.Expr) -> int:
        if node not in positions:
            positions[node] = write(node)
        return positions[node]

    position(formula)
    return Expression(tape)


def separate(formula: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """{g: X} with formula = Σ g X(x). Each g depends on t alone, as far as the formula allows."""
    one = sympy.S.One
    if not formula.has(TIME):
        return {one: formula}
    if formula.free_symbols == {TIME} or not (formula.is_Add or formula.is_Mul):
        return {formula: one}
    parts = [separate(argument) for argument in formula.args]
    if formula.is_Add:
        pairs = [pair for part in parts for pair in part.items()]
    elif math.prod(map(len, parts)) > _MAX_PRODUCTS:
        return {formula: one}
    else:
        pairs = [(one, one)]
        for part in parts:
            pairs = [(g * h, a * b) for g, a in pairs for h, b in part.items()]
    products: dict[sympy.Expr, sympy.Expr] = {}
    for evolution, profile in pairs:
        products[evolution] = products.get(evolution, 0) + profile
    return products
