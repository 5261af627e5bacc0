"""Reading from a problem's data the times at which something happens."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import unique_post_traversal

from fracdolfinx.parallel import on_root
from fracdolfinx.solvers.diffusion import Diffusion
from fracdolfinx.solvers.identity import scattered
from fracdolfinx.solvers.variational.dt import derivatives_in
from fracdolfinx.solvers.variational.problem import VariationalProblem
from fracdolfinx.spatial.domain import Domain
from fracdolfinx.spatial.expressions import AXES, OPERATIONS, Expression, Operation, parse
from fracdolfinx.temporal.adaptive import AdaptiveGrid
from fracdolfinx.temporal.derivatives import DistributedOrder
from fracdolfinx.temporal.events import Events, Signal, Stop
from fracdolfinx.temporal.grid import Array

_POINTS = 1000
_TIME = frozenset("t")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_UFL_NAMES = {
    **{"sum": "add", "product": "mul", "division": "truediv", "power": "pow", "ln": "log"},
    **{"conditional": "where", "min_value": "min", "max_value": "max"},
    **{"and_condition": "and", "or_condition": "or"},
}


def find_stops(model: Diffusion | VariationalProblem, grid: AdaptiveGrid) -> list[Stop]:
    """Where adaptive steps must end, the same on any number of ranks. Collective."""
    x = _some_vertices(model.domain.mesh)

    def search() -> list[Stop]:
        events, opaque = Events(grid.start, grid.end), []
        for value in _coefficients(model):
            if isinstance(value, str):
                expression = parse("a coefficient", value, model.parameters, "xyztu")
                _read_tape(expression.tape, events)
                if "t" in expression.variables and expression.variables.intersection(AXES):
                    opaque.append(expression.bind(x))
            elif isinstance(value, ufl.core.expr.Expr):
                _read_tape(_tape_of(value, model.time), events)
            elif callable(value):
                opaque.append(partial(value, x))
        for function in opaque:
            events.add_signal(_summed(function))
        return events.stops(grid.outputs)

    with np.errstate(all="ignore"):
        return on_root(model.domain.comm, search)


def _coefficients(value: Any) -> Iterator[Any]:
    """Everything in a description that may depend on time."""
    parts: Any = ()
    if isinstance(value, VariationalProblem):
        parts = [value.prescribed, *(integral.integrand() for integral in value.F.integrals())]
        parts += [(held.operand, held.derivative) for held in derivatives_in(value.F)]
    elif isinstance(value, Domain | DistributedOrder):
        return
    elif isinstance(value, Mapping):
        parts = value.values()
    elif isinstance(value, list | tuple):
        parts = value
    elif is_dataclass(value) and not callable(value):
        skipped = {"initial", "l1_weights"}
        if isinstance(value, Diffusion):
            skipped.add("source" if value.is_manufactured else "exact")
        parts = [getattr(value, f.name) for f in fields(value) if f.name not in skipped]
    else:
        yield value
    for part in parts:
        yield from _coefficients(part)


def _read_tape(tape: list[Operation], events: Events) -> None:
    """Search the parts of a formula that depend on t alone."""

    def signal(i: int, *extra: Operation) -> Signal:
        evaluate = Expression([*tape[: i + 1], *extra]).bind(np.empty((3, 0)))
        return lambda t: np.broadcast_to(evaluate(t), t.shape)

    timed = [i for i, entry in enumerate(tape) if entry.variables == _TIME]
    straight: set[int] = set()
    inner: set[int] = set()
    ends = np.array([events.start, events.end])
    for i in timed:
        name, arguments, _ = tape[i]
        moving = [a for a in arguments if tape[a].variables]
        inner.update(arguments)
        scaling = len(moving) == 1 and (
            name == "mul" or (name, moving[0]) == ("truediv", arguments[0])
        )
        if straight.issuperset(moving) and (name in ("t", "add", "sub", "neg") or scaling):
            # The zero of t − c is the centre of any pulse made from it, however narrow.
            straight.add(i)
            first, last = signal(i)(ends)
            events.look_at(ends[:1] + np.diff(ends) * first / (first - last))
        elif name in _COMPARISONS:
            gap = signal(i, Operation("sub", arguments, _TIME))
            events.look_at(events.summits(gap, events.times, np.nan_to_num(gap(events.times))))
            events.add_switch(signal(i))
        elif name in ("sign", "floor", "ceil"):
            events.add_switch(signal(i))
        elif name == "mod":
            quotient = Operation("truediv", arguments, _TIME)
            events.add_switch(signal(i, quotient, Operation("floor", (i + 1,), _TIME)))
    used = {a for entry in tape if entry.variables - _TIME for a in entry.arguments}
    for i in timed:
        if i not in straight and (i in used or i not in inner):
            events.add_signal(signal(i))


def _tape_of(expression: ufl.core.expr.Expr, time: fem.Constant | None) -> list[Operation]:
    """A UFL expression as a tape, on which whatever is not a number or t stands as x."""
    tape: list[Operation] = []
    at: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        operands = tuple(at[operand] for operand in node.ufl_operands)
        name = _UFL_NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        variables = frozenset().union(*(tape[i].variables for i in operands))
        if node is time:
            tape.append(Operation("t", (), _TIME))
        elif (number := _number(node)) is not None:
            tape.append(Operation("number", (number,), frozenset()))
        elif name == "variable":
            at[node] = operands[0]
            continue
        elif name in OPERATIONS:
            tape.append(Operation(name, operands, variables))
        else:
            tape.append(Operation("x", operands, variables | {"x"}))
        at[node] = len(tape) - 1
    return tape


def _number(node: ufl.core.expr.Expr) -> float | None:
    """The value of a literal, a scalar Constant, or an entry of a Constant."""
    if isinstance(node, ufl.classes.RealValue | ufl.classes.Zero | fem.Constant):
        return None if node.ufl_shape or node.ufl_free_indices else float(node)
    if isinstance(node, ufl.classes.Indexed) and not node.ufl_free_indices:
        whole, indices = node.ufl_operands
        if isinstance(whole, fem.Constant):
            return float(whole.value[tuple(map(int, indices))])
    return None


def _summed(function: Callable[[float], Any]) -> Signal:
    """A sum of a coefficient's values, with uneven weights so that a symmetry cannot cancel it."""
    weights = 1 + scattered(np.arange(8 * _POINTS))

    def total(values: Any) -> float:
        if isinstance(values, list | tuple):
            return sum(w * total(part) for w, part in zip(weights, values, strict=False))
        values = np.ravel(values)[: len(weights)]
        result = values @ weights[: len(values)]
        return result if np.isfinite(result) else values[np.isfinite(values)].sum()

    def at(t: float) -> float:
        try:
            return float(total(function(t)))
        except Exception:
            # It may take x alone, or hold only on its boundary. The run reports real faults.
            return 0.0

    return lambda times: np.array([at(t) for t in times.tolist()])


def _some_vertices(mesh: Mesh) -> Array:
    """Up to about `_POINTS` nodes of the mesh, chosen by their number in its input."""
    index_map = mesh.geometry.index_map()
    numbers = np.asarray(mesh.geometry.input_global_indices)[: index_map.size_local]
    chosen = np.flatnonzero(scattered(numbers) < _POINTS / index_map.size_global)
    rows = np.vstack(mesh.comm.allgather(np.c_[numbers[chosen], mesh.geometry.x[chosen]]))
    return np.ascontiguousarray(rows[np.argsort(rows[:, 0]), 1:].T)
