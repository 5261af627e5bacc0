"""Coefficients in every form that users give them, behind one interface."""

import dis
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import analysis
from ufl.corealg.traversal import unique_pre_traversal

from fracdolfinx.errors import InputError, brief, require_number
from fracdolfinx.parallel import on_root, together
from fracdolfinx.spatial.domain import Domain
from fracdolfinx.spatial.expressions import AXES, Expression, parse
from fracdolfinx.spatial.points import Points
from fracdolfinx.temporal.derivatives import Coefficient

# t, and for a field that depends on it u, to values with the points along the last axis.
# That axis has length 1, or for a scalar is absent, where the value is the same at all points.
Evaluator = Callable[..., Any]
Shape = tuple[int, ...]

_SENTINELS = 2048


class Field:
    """A coefficient.

    Attributes:
        shape: Of its value at one point.
        uniform: It is known to be the same at all points.
        steady: It is known never to change.
        nonlinear: It depends on u.
        broken: It may have a different value on each side of a facet.
        restless: It may acquire a jump at any step, without its range changing.
        partition: For a label that only numbers regions, the number of each cell; else None.
    """

    shape: Shape = ()
    uniform = steady = True
    nonlinear = broken = restless = False
    partition: np.ndarray | None = None

    def bind(self, points: Points) -> Evaluator:
        """Prepare to evaluate at these points. Collective; the evaluator is not."""
        raise NotImplementedError

    def switches(self) -> list["Field"]:
        """Fields that jump wherever this one might, even while this one happens not to."""
        return []

    def labels(self) -> list["Field"]:
        """Fields that differ across exactly those facets where this one is broken."""
        return []

    def formula(self) -> str:
        """As much of its definition as is known without evaluating it."""
        return "?"


class _Number(Field):
    def __init__(self, value: float) -> None:
        self._value = value

    def bind(self, points: Points) -> Evaluator:
        return lambda t, u=None: self._value

    def formula(self) -> str:
        return repr([("number", (float(self._value),))])


class _Text(Field):
    def __init__(self, expression: Expression) -> None:
        self._expression = expression
        self.nonlinear = "u" in expression.variables
        self.uniform = expression.variables <= {"t"}
        self.steady = expression.variables <= set(AXES)

    def bind(self, points: Points) -> Evaluator:
        return self._expression.bind(np.empty((3, 0)) if self.uniform else points.x)

    def switches(self) -> list[Field]:
        return [_Text(switch) for switch in self._expression.switches()]

    def formula(self) -> str:
        return repr([entry[:2] for entry in self._expression.tape])


class _Function(Field):
    """A Python function. Nothing is known of it but its values."""

    uniform = False

    def __init__(
        self, name: str, function: Callable[..., Any], shapes: list[Shape], scope: "Scope"
    ) -> None:
        self._name, self._function = name, function
        self.steady = not _accepts(function, 2) or (scope.timeless and _accepts(function, 1))
        if self.steady and not _accepts(function, 1):
            raise InputError(f"{name} must be a function of (x, t)")
        known = len(shapes) == 1 or scope.start is None
        self.shape = shapes[0] if known else self._probe(shapes, scope)

    def _probe(self, shapes: list[Shape], scope: "Scope") -> Shape:
        """Whether a diffusivity is a scalar or a tensor shows only in what it returns."""
        comm, x = scope.domain.comm, scope.domain.mesh.geometry.x
        point = next(p for p in comm.allgather(x[:1]) if len(p))
        values = on_root(comm, lambda: self._call(np.repeat(point.T, 5, axis=1), scope.start))
        return shapes[0] if values.shape in ((), (5,), (1, 5)) else shapes[-1]

    def _call(self, x: np.ndarray, t: float | None) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = self._function(x) if self.steady else self._function(x, t)
        try:
            if result is None or np.iscomplexobj(values := _stacked(result)):
                raise TypeError
            return values.astype(float, copy=False)
        except (TypeError, ValueError):
            raise InputError(f"{self._name} returned {brief(result)}, not real numbers") from None

    def bind(self, points: Points) -> Evaluator:
        evaluate = self._at(points.x)
        if self.steady or not _ignores_time(self._function) or len(points) <= 4 * _SENTINELS:
            return evaluate
        # Its values are kept. A few points still watch for a change in something that it reads.
        watch = self._at(points.x[:, :: len(points) // _SENTINELS | 1].copy())
        return _remembering(lambda t: [np.asarray(watch(t))], evaluate)

    def _at(self, x: np.ndarray) -> Evaluator:
        shape = self.shape
        count, flat = x.shape[1], int(np.prod(shape))

        def evaluate(t: float, u: Any = None) -> Any:
            if not count:
                return np.empty((*shape, 0))
            values = self._call(x, t)
            if values.shape in ((*shape, count), (flat, count)) or (flat, values.shape) == (
                1,
                (count,),
            ):
                return values.reshape(*shape, count)
            if values.shape in (shape, (*shape, 1)) or (flat, values.shape) == (1, ()):
                return values.reshape(*shape, 1) if shape else values.item()
            raise InputError(
                f"{self._name} returned shape {values.shape} for x of shape {x.shape}; it must "
                f"return {(*shape, count)}. A function gets the coordinates first, as in "
                "lambda x, t: 0.5 + 0.1 * x[0] * t"
            )

        return evaluate


class _Ufl(Field):
    """A UFL expression. It follows its Functions and Constants when they change between steps."""

    def __init__(self, name: str, expression: ufl.core.expr.Expr, scope: "Scope") -> None:
        mesh = scope.domain.mesh.ufl_domain()
        if any(domain != mesh for domain in ufl.domain.extract_domains(expression)):
            raise InputError(f"{name} lives on another mesh; interpolate it onto the domain's mesh")
        if analysis.extract_arguments(expression):
            raise InputError(f"{name} contains a test or trial function")
        self._expression, self._time = expression, scope.time
        self._functions = analysis.extract_coefficients(expression)
        self._constants = analysis.extract_constants(expression)
        self.shape = expression.ufl_shape
        self.uniform, self.steady = False, not (self._functions or self._constants)
        breaking = (ufl.classes.Derivative, ufl.classes.GeometricCellQuantity)
        nodes = [
            n for n in unique_pre_traversal(expression) if type(n) is not ufl.SpatialCoordinate
        ]
        self.broken = any(
            isinstance(n, (*breaking, ufl.classes.Conditional)) for n in nodes
        ) or any(f.ufl_element().sobolev_space != ufl.H1 for f in self._functions)
        self.restless = self.broken and not self.steady

    def bind(self, points: Points) -> Evaluator:
        compiled = points.compile(self._expression)

        def inputs(t: float) -> list[np.ndarray]:
            if self._time is not None:
                self._time.value = t
            return [f.x.array for f in self._functions] + [c.value for c in self._constants]

        return _remembering(inputs, lambda t: compiled())

    def labels(self) -> list[Field]:
        return [self] if self.broken else []


class _Composite(Field):
    def __init__(self, parts: list[Field], shape: Shape) -> None:
        self._parts, self.shape = parts, shape
        self.uniform = all(p.uniform for p in parts)
        self.steady = all(p.steady for p in parts)
        self.nonlinear = any(p.nonlinear for p in parts)
        self.broken = any(p.broken for p in parts)
        self.restless = any(p.restless for p in parts)

    def switches(self) -> list[Field]:
        return [switch for part in self._parts for switch in part.switches()]

    def labels(self) -> list[Field]:
        return [label for part in self._parts for label in part.labels()]

    def formula(self) -> str:
        return repr(sorted(part.formula() for part in self._parts))


class _Components(_Composite):
    def bind(self, points: Points) -> Evaluator:
        parts, count = [p.bind(points) for p in self._parts], 1 if self.uniform else len(points)

        def evaluate(t: float, u: Any = None) -> Any:
            values = np.empty((len(parts), count))
            for row, part in zip(values, parts, strict=True):
                row[:] = part(t)
            return values.reshape(*self.shape, count)

        return evaluate


class _Regions(_Composite):
    def __init__(self, parts: list[Field], part_of_cell: np.ndarray) -> None:
        super().__init__(parts, max(p.shape for p in parts))
        self._part_of_cell = part_of_cell
        self.uniform, self.broken = False, True

    def bind(self, points: Points) -> Evaluator:
        owner = self._part_of_cell[points.cell_of]
        places = [np.flatnonzero(owner == i) for i in range(len(self._parts))]
        parts = [p.bind(points.subset(at)) for p, at in zip(self._parts, places, strict=True)]
        # A scalar among tensors stands for a multiple of the identity.
        scales = [
            1 if p.shape == self.shape else np.eye(self.shape[0])[..., None] for p in self._parts
        ]

        def evaluate(t: float, u: Any = 1.0) -> Any:
            values = np.empty((*self.shape, len(owner)))
            for part, at, scale in zip(parts, places, scales, strict=True):
                values[..., at] = scale * part(t, u[at] if np.ndim(u) else u)
            return values

        return evaluate

    def labels(self) -> list[Field]:
        numbers: list[Field] = [_Number(i) for i in range(len(self._parts))]
        label = _Regions(numbers, self._part_of_cell)
        label.partition = self._part_of_cell
        return [label, *super().labels()]


@dataclass(frozen=True, eq=False)
class Scope:
    """What a coefficient may refer to. Making a field from it is collective.

    Attributes:
        domain: For regions.
        parameters: For expression strings.
        time: The Constant that stands for t in UFL expressions.
        start: A time at which functions may be tried, or None if fields are only being checked.
        variables: The variables that expression strings may use.
        timeless: Call a function with x alone if it allows that.
    """

    domain: Domain
    parameters: Mapping[str, float] = field(default_factory=dict)
    time: fem.Constant | None = None
    start: float | None = None
    variables: str = "xyzt"
    timeless: bool = False

    def field(self, name: str, value: Coefficient, shapes: list[Shape] | None = None) -> Field:
        """The field for a user's value, which must have one of `shapes`; a scalar by default."""
        shapes = shapes or [()]
        if isinstance(value, Field):
            return value
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return self._regions(name, value, shapes)
        if isinstance(value, list | tuple) and shapes[-1]:
            return self._components(name, value, shapes[-1])
        made: Field
        if isinstance(value, Real):
            made = _Number(require_number(name, value))
        elif isinstance(value, str):
            made = _Text(parse(name, value, self.parameters, self.variables))
        elif isinstance(value, ufl.core.expr.Expr):
            made = _Ufl(name, value, self)
        elif callable(value):
            made = _Function(name, value, shapes, self)
        else:
            raise InputError(
                f"{name} must be a number, an expression, a function or a table of regions, "
                f"not {brief(value)}"
            )
        if made.shape == () and shapes == [(1,)]:
            return _Components([made], (1,))
        if made.shape not in shapes:
            raise InputError(f"{name} has shape {made.shape}; on this mesh it needs {shapes[-1]}")
        return made

    def _components(self, name: str, values: list[Any] | tuple[Any, ...], shape: Shape) -> Field:
        dim, rows = shape[0], [v.tolist() if isinstance(v, np.ndarray) else v for v in values]
        if len(shape) == 1 and all(isinstance(v, Real) and v == 0 for v in rows[dim:]):
            rows = rows[:dim]
        nested = [isinstance(row, list | tuple) for row in rows]
        if len(rows) == dim and len(shape) == 2 and not any(nested):
            rows = [rows[i] if i == j else 0.0 for i in range(dim) for j in range(dim)]
        elif len(rows) == dim and len(shape) == 2 and all(nested) and set(map(len, rows)) == {dim}:
            rows = [entry for row in rows for entry in row]
        elif len(rows) != dim or any(nested):
            raise InputError(f"{name} is {brief(values)}; on this mesh it needs shape {shape}")
        return _Components([self.field(name, entry) for entry in rows], shape)

    def _regions(self, name: str, values: Mapping[Any, Coefficient], shapes: list[Shape]) -> Field:
        mesh, keys = self.domain.mesh, list(values)
        index_map = mesh.topology.index_map(self.domain.dim)
        part_of_cell = np.full(index_map.size_local + index_map.num_ghosts, -1)
        fallback = "default" in keys and all(g.name != "default" for g in self.domain.groups)
        with together(mesh.comm):
            for i, key in enumerate(keys):
                if fallback and key == "default":
                    continue
                try:
                    cells = self.domain.cells(key)
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
                if (other := part_of_cell[cells].max(initial=-1)) >= 0:
                    raise InputError(
                        f"{name} is given for {keys[other]!r} and {key!r}, which overlap"
                    )
                part_of_cell[cells] = i
            missing = np.flatnonzero(part_of_cell[: index_map.size_local] < 0)
            if len(missing) and not fallback:
                raise InputError(
                    f"{name} has no value {self._place(missing[0])}; add one, or 'default'"
                )
        part_of_cell[part_of_cell < 0] = keys.index("default") if fallback else 0
        parts = [self.field(f"{name} in region {k!r}", v, shapes) for k, v in values.items()]
        return _Regions(parts, part_of_cell)

    def _place(self, cell: int) -> str:
        for group in self.domain.groups:
            if group.dim == self.domain.dim and cell in group.entities:
                return f"in region {group.name or group.number!r}"
        return "in the cells that belong to no region"


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        return count == 2
    return True


def _ignores_time(function: Callable[..., Any]) -> bool:
    """Whether it is a plain function whose code never touches its second argument."""
    if not inspect.isfunction(function) or function.__code__.co_argcount < 2:
        return False
    code = function.__code__
    names = [instruction.argval for instruction in dis.get_instructions(code)]
    touched = [name for n in names for name in (n if isinstance(n, tuple) else [n])]
    return {code.co_varnames[1], "locals", "vars", "eval", "exec"}.isdisjoint(map(str, touched))


def _remembering(inputs: Callable[[float], list[np.ndarray]], evaluate: Evaluator) -> Evaluator:
    """Evaluate again only when the inputs change; until then, return one read-only array."""
    seen: list[np.ndarray] = []
    values = None

    def remembered(t: float, u: Any = None) -> Any:
        nonlocal values
        present = inputs(t)
        if values is None or not all(map(np.array_equal, present, seen)):
            seen[:], values = [a.copy() for a in present], evaluate(t)
            if isinstance(values, np.ndarray):
                values = np.array(values, order="C")
                values.flags.writeable = False
        return values

    return remembered


def _stacked(result: Any) -> np.ndarray:
    """An array from a function's result, whose components may mix numbers and arrays."""
    if not isinstance(result, list | tuple):
        return np.asarray(result)
    parts = [_stacked(part) for part in result]
    deepest = max(part.ndim for part in parts)
    return np.array(np.broadcast_arrays(*[p[..., None] if p.ndim < deepest else p for p in parts]))
