"""Expression strings: parsed against a whitelist into a tape, never run."""

import ast
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any
from unicodedata import normalize

import numpy as np

from fracdolfinx.coefficients.expressions import (
    ARITHMETIC,
    AXES,
    COMPARISONS,
    ELEMENTARY,
    FUNCTIONS,
    OPERATIONS,
    TESTS,
    Expression,
    Lookup,
    Operation,
)
from fracdolfinx.core.errors import InputError, brief, require_number, unknown

MAX_LENGTH = 20_000
MAX_NESTING = 100
CONSTANTS = {"pi": math.pi, "e": math.e}
# The parameters and the inputs.
Names = Mapping[str, float | Lookup]
_ALIASES = {"ln": "log", "arctan2": "atan2", **{f"arc{name}": f"a{name}" for name in ELEMENTARY}}


_LOGIC: dict[type, str] = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "π": "pi"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}
)


def check_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    """The parameters as floats, if their names can be used in expressions."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, not {brief(parameters)}")
    for name in parameters:
        check_name("parameter", name)
    return {name: require_number(f"parameter {name}", v) for name, v in parameters.items()}


def check_name(kind: str, name: object) -> None:
    """Refuse a name that expressions cannot use for a "parameter" or an "input"."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        article = "an" if kind == "input" else "a"
        raise InputError(f"{brief(name)} cannot be {article} {kind}'s name; choose another")
    if name in (*AXES, "t", "u", *CONSTANTS):
        raise InputError(f"{kind} '{name}' has a meaning of its own; choose another name")


def parse(name: str, text: str, parameters: Names, variables: str = "xyzt") -> Expression:
    """Parse the text given for the quantity `name`, in which `variables` may appear."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{name} is {len(text)} characters long; the limit is {MAX_LENGTH}")
    source = " ".join(text.translate(_TYPOGRAPHY).split())
    depths = itertools.accumulate(1 if c == "(" else -1 for c in re.findall(r"[()]", source))
    if max(depths, default=0) > MAX_NESTING:
        raise InputError(f"{name} is nested too deeply; the limit is {MAX_NESTING} brackets")
    try:
        if "#" in source:
            raise InputError("'#' is not allowed in an expression")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
        return _Recorder(parameters, variables).record(tree)
    except InputError as error:
        raise InputError(f"{name} = {brief(text)}: {error}") from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", error)
        raise InputError(f"{name} = {brief(text)} is not a valid expression: {cause}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{name} is nested too deeply; group its terms with brackets") from None


def constant(name: str, value: float | str, parameters: Names) -> float:
    """A number, given as such or as an expression in the parameters alone."""
    if isinstance(value, str):
        value = parse(name, value, parameters, variables="").bind(np.empty((3, 0)))(0.0)
    return require_number(name, value)


class _Recorder:
    """Writes a syntax tree to a tape, without recursion: a long sum is a deep tree."""

    def __init__(self, parameters: Names, variables: str) -> None:
        # Python's parser folds look-alike letters, so the parameters' names must be folded too.
        self._numbers = {**CONSTANTS, **{normalize("NFKC", k): v for k, v in parameters.items()}}
        self._variables = set(variables)
        self._tape: list[Operation] = []
        self._positions: dict[tuple[str, tuple[Any, ...]], int] = {}

    def record(self, tree: ast.expr) -> Expression:
        nodes = [tree]
        for node in nodes:
            nodes.extend(_operands(node))
        at: dict[ast.expr, int] = {}
        for node in reversed(nodes):
            at[node] = self._entry(node, [at[operand] for operand in _operands(node)])
        return Expression(self._tape[: at[tree] + 1])

    def _entry(self, node: ast.expr, operands: list[int]) -> int:
        match node:
            case ast.Constant(value=int() | float() as value):
                return self._add("number", require_number("a number in it", +value))
            case ast.Name(id=name) if name in self._variables:
                return self._add(name)
            case ast.Name(id=name) if isinstance(data := self._numbers.get(name), Lookup):
                if barred := ", ".join(sorted(data.variables - self._variables)):
                    raise InputError(
                        f"input '{name}' varies with {barred}, and only a constant can stand here"
                    )
                factors = [[self._add("input", *f) for f in p] for p in data.products(name)]
                return self._fold("add", [self._fold("mul", product) for product in factors])
            case ast.Name(id=name) if name in self._numbers:
                return self._add("number", self._numbers[name])
            case ast.Name(id=name):
                raise unknown("name", name, [*sorted(self._variables), *self._numbers])
            case ast.UnaryOp(op=ast.UAdd()):
                return operands[0]
            case ast.UnaryOp(op=ast.USub()):
                return self._add("neg", *operands)
            case ast.UnaryOp(op=ast.Not()):
                return self._add("eq", *operands, self._add("number", 0.0))
            case ast.BinOp(op=op) if type(op) in ARITHMETIC:
                return self._add(ARITHMETIC[type(op)], *operands)
            case ast.BinOp(op=op) | ast.BoolOp(op=op) if type(op) in _LOGIC:
                if any(self._tape[i].name not in TESTS for i in operands):
                    raise InputError("join whole comparisons, as in (x < 1) & (y < 1)")
                return self._fold(_LOGIC[type(op)], operands)
            case ast.Compare(ops=ops) if all(type(op) in COMPARISONS for op in ops):
                pairs = zip(ops, itertools.pairwise(operands), strict=True)
                return self._fold("and", [self._add(COMPARISONS[type(o)], *p) for o, p in pairs])
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(_ALIASES.get(name, name), operands)
            case ast.Tuple():
                raise InputError("a comma only separates arguments; write decimals with a point")
        raise InputError(
            "only numbers, names, arithmetic, comparisons and known functions are allowed"
        )

    def _call(self, name: str, operands: list[int]) -> int:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        count = FUNCTIONS[name][1]
        if name in ("min", "max") and len(operands) > count:
            return self._fold(name, operands)
        if len(operands) != count:
            raise InputError(f"{name} takes {count} argument(s), not {len(operands)}")
        if name == "where" and self._tape[operands[0]].name not in TESTS:
            operands[0] = self._add("ne", operands[0], self._add("number", 0.0))
        return self._add(name, *operands)

    def _fold(self, name: str, operands: list[int]) -> int:
        return reduce(lambda a, b: self._add(name, a, b), operands)

    def _add(self, name: str, *arguments: Any) -> int:
        if (name, arguments) not in self._positions:
            variables = frozenset(self._variables & {name})
            if name == "input":
                variables = arguments[0].variables
            elif name in OPERATIONS:
                variables = variables.union(*(self._tape[i].variables for i in arguments))
            self._positions[name, arguments] = len(self._tape)
            self._tape.append(Operation(name, arguments, variables))
        return self._positions[name, arguments]


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.UnaryOp():
            return [node.operand]
        case ast.BinOp():
            return [node.left, node.right]
        case ast.BoolOp():
            return node.values
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.Call():
            return node.args
    return []
