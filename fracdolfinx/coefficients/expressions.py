"""Expression strings: parsed against a whitelist into a list of NumPy operations, never run."""

import ast
import itertools
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from scipy import special

from fracdolfinx.core.errors import InputError, brief, require_number, unknown

MAX_LENGTH = 20_000
MAX_NESTING = 100
AXES = ("x", "y", "z")
# Stands for u where only the shape in space matters. Factors such as u (1 − u) do not vanish at it.
ANY_U = 0.6180339887
CONSTANTS = {"pi": math.pi, "e": math.e}


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test that gives 1 or 0, and NaN for NaN, so that a branch cannot hide one."""

    def number(a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))[()]

    return number


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))[()]


_ELEMENTARY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _ELEMENTARY},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in _ELEMENTARY},
    **{name: (getattr(np, name), 1) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: (getattr(np, name), 1) for name in ("sqrt", "abs", "sign", "floor", "ceil")},
    **{name: (getattr(special, name), 1) for name in ("gamma", "erf", "erfc")},
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (_where, 3),
}
_ALIASES = {"ln": "log", "arctan2": "atan2", **{f"arc{name}": f"a{name}" for name in _ELEMENTARY}}
_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.Mod: "mod",
}
_COMPARISONS: dict[type, str] = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_LOGIC: dict[type, str] = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **{name: getattr(operator, name) for name in (*_ARITHMETIC.values(), "neg")},
    **{name: _truth(getattr(operator, name)) for name in _COMPARISONS.values()},
    "polygamma": special.polygamma,
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
}
_TESTS = {*_COMPARISONS.values(), "and", "or"}
_JUMPS = {*_TESTS, "sign", "floor", "ceil"}
# The operations that can make a narrow spot or layer out of smooth parts.
_NARROWING = {*_JUMPS, "exp", "cosh", "tanh", "erf", "erfc", "atan", "min", "max", "mod"}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "π": "pi"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}
)


class Operation(NamedTuple):
    """One entry of a tape.

    Attributes:
        name: A key of `OPERATIONS`; "number"; or a variable: "x", "y", "z", "t" or "u".
        arguments: The positions of its operands on the tape; for "number", the value.
        variables: The variables that it depends on.
    """

    name: str
    arguments: tuple[Any, ...]
    variables: frozenset[str]


class Expression:
    """A tape of operations. Repeated parts appear once, and the last entry is the result."""

    def __init__(self, tape: list[Operation]) -> None:
        self.tape = tape
        self.variables = tape[-1].variables

    def switches(self, in_space: bool = True) -> list["Expression"]:
        """The parts that jump, such as comparisons: those in space, or those in t alone."""
        return [
            Expression(self.tape[: i + 1])
            for i, entry in enumerate(self.tape)
            if entry.name in _JUMPS
            and (entry.variables.intersection(AXES) if in_space else entry.variables == {"t"})
        ]

    def after(self, name: str, number: float) -> "Expression":
        """The operation with that number as its first argument, and this as its second."""
        first, count = Operation("number", (number,), frozenset()), len(self.tape)
        return Expression([*self.tape, first, Operation(name, (count, count - 1), self.variables)])

    def at_point(self, x: np.ndarray) -> "Expression":
        """With the coordinates fixed."""
        space = dict(zip(AXES, x.tolist(), strict=True))
        return Expression(
            [
                Operation("number", (space[name],), frozenset())
                if name in space
                else Operation(name, arguments, variables.difference(AXES))
                for name, arguments, variables in self.tape
            ]
        )

    def needed(self) -> list[int]:
        """The positions on the tape that the result depends on, its own last."""
        wanted = {len(self.tape) - 1}
        for i in reversed(range(len(self.tape))):
            if i in wanted and self.tape[i].name in OPERATIONS:
                wanted.update(self.tape[i].arguments)
        return sorted(wanted)

    def may_be_narrow(self, moving: bool, variables: str = "xyz") -> bool:
        """Whether it may be narrow in these variables; with `moving`, in a way that t changes."""

        def varies(i: int) -> bool:
            own = self.tape[i].variables
            return not own.isdisjoint(variables) and (not moving or "t" in own)

        def narrows(i: int) -> bool:
            name, arguments, _ = self.tape[i]
            if name == "pow":
                power = self.tape[arguments[1]]
                return power.name != "number" or not 0 <= power.arguments[0] <= 8
            return varies(arguments[1]) if name == "truediv" else name in _NARROWING

        return any(varies(i) and narrows(i) for i in self.needed())

    def factors(self) -> list["Expression"]:
        """The largest parts that depend on x alone and may be narrow, if the whole does not."""
        space = set(AXES)
        used = {
            a
            for i in self.needed()
            if self.tape[i].name in OPERATIONS and not self.tape[i].variables <= space
            for a in self.tape[i].arguments
        }
        parts = [Expression(self.tape[: a + 1]) for a in sorted(used)]
        return [p for p in parts if p.variables <= space and p.may_be_narrow(moving=False)]

    def is_rough_in(self, variable: str) -> bool:
        """Whether it may jump, or be infinitely steep, as that variable changes."""

        def is_whole(i: int) -> bool:
            return self.tape[i].name == "number" and float(self.tape[i].arguments[0]).is_integer()

        return any(
            name in (*_JUMPS, "mod", "sqrt") or (name == "pow" and not is_whole(arguments[1]))
            for name, arguments, variables in self.tape
            if variable in variables
        )

    def bind(self, x: np.ndarray) -> Callable[..., Any]:
        """A function of (t, u) at the points x. What depends on neither is computed here, once."""
        values: list[Any] = [None] * len(self.tape)
        last_use = {len(self.tape) - 1: len(self.tape)}
        for i, entry in reversed(list(enumerate(self.tape))):
            if i in last_use and entry.name in OPERATIONS:
                last_use = dict.fromkeys(entry.arguments, i) | last_use
        inputs, fixed, program = [], [], []
        kept: set[int] = set()
        for i in sorted(last_use):
            name, arguments, variables = self.tape[i]
            if name == "number":
                values[i] = np.float64(arguments[0])
            elif name in AXES:
                values[i] = x[AXES.index(name)]
            elif name in ("t", "u"):
                inputs.append((i, name == "t"))
            elif variables.isdisjoint("tu"):
                fixed.append((i, OPERATIONS[name], arguments))
            else:
                program.append((i, OPERATIONS[name], arguments))
                kept.update(arguments)
        _run(
            [(*op, [a for a in op[2] if last_use[a] == op[0] and a not in kept]) for op in fixed],
            values,
        )
        final_use = {a: i for i, _, arguments in program for a in arguments}
        steps = [(*op, [a for a in op[2] if final_use[a] == op[0]]) for op in program]

        def evaluate(t: float, u: Any = ANY_U) -> Any:
            current = values.copy()
            for i, is_time in inputs:
                current[i] = np.float64(t if is_time else u)
            _run(steps, current)
            return current[-1]

        return evaluate


@np.errstate(all="ignore")
def _run(program: list[tuple[Any, ...]], values: list[Any]) -> None:
    for i, function, arguments, finished in program:
        if len(arguments) == 2:
            values[i] = function(values[arguments[0]], values[arguments[1]])
        else:
            values[i] = function(*[values[a] for a in arguments])
        for a in finished:
            values[a] = None


def check_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    """The parameters as floats, if their names can be used in expressions."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, not {brief(parameters)}")
    taken = {*AXES, "t", "u", *CONSTANTS}
    for name in parameters:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(f"{brief(name)} cannot be a parameter's name; choose another")
        if name in taken:
            raise InputError(f"parameter '{name}' has a meaning of its own; choose another name")
    return {name: require_number(f"parameter {name}", v) for name, v in parameters.items()}


def parse(
    name: str, text: str, parameters: Mapping[str, float], variables: str = "xyzt"
) -> Expression:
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


def constant(name: str, value: float | str, parameters: Mapping[str, float]) -> float:
    """A number, given as such or as an expression in the parameters alone."""
    if isinstance(value, str):
        value = parse(name, value, parameters, variables="").bind(np.empty((3, 0)))(0.0)
    return require_number(name, value)


class _Recorder:
    """Writes a syntax tree to a tape, without recursion: a long sum is a deep tree."""

    def __init__(self, parameters: Mapping[str, float], variables: str) -> None:
        # Python's parser folds look-alike letters, so the parameters' names must be folded too.
        self._numbers = CONSTANTS | {normalize("NFKC", k): v for k, v in parameters.items()}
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
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return self._add(_ARITHMETIC[type(op)], *operands)
            case ast.BinOp(op=op) | ast.BoolOp(op=op) if type(op) in _LOGIC:
                if any(self._tape[i].name not in _TESTS for i in operands):
                    raise InputError("join whole comparisons, as in (x < 1) & (y < 1)")
                return self._fold(_LOGIC[type(op)], operands)
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                pairs = zip(ops, itertools.pairwise(operands), strict=True)
                return self._fold("and", [self._add(_COMPARISONS[type(o)], *p) for o, p in pairs])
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
        if name == "where" and self._tape[operands[0]].name not in _TESTS:
            operands[0] = self._add("ne", operands[0], self._add("number", 0.0))
        return self._add(name, *operands)

    def _fold(self, name: str, operands: list[int]) -> int:
        return reduce(lambda a, b: self._add(name, a, b), operands)

    def _add(self, name: str, *arguments: Any) -> int:
        if (name, arguments) not in self._positions:
            variables = frozenset(self._variables & {name})
            if name in OPERATIONS:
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
