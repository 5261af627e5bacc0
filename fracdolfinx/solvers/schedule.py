"""Reading from a problem's data the times at which something happens."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import unique_post_traversal

from fracdolfinx.errors import InputError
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
from fracdolfinx.temporal.grid import Array, TimeGrid

_POINTS = 1000
_TIME = frozenset("t")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_SWITCHES = (*_COMPARISONS, "sign", "floor", "ceil", "mod")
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
            if tape := _formula(value, model):
                _read_tape(tape, events)
                variables = tape[-1].variables
                if isinstance(value, str) and "t" in variables and variables.intersection(AXES):
                    opaque.append(Expression(tape).bind(x))
            elif callable(value):
                opaque.append(partial(value, x))
        for function in opaque:
            events.add_signal(_summed(function))
        return events.stops(grid.outputs)

    with np.errstate(all="ignore"):
        return on_root(model.domain.comm, search)


def jumps_in_formulas(model: Diffusion | VariationalProblem, grid: TimeGrid) -> Iterator[Array]:
    """For each string or UFL expression that switches in t, the last time before each jump."""
    for value in _coefficients(model):
        tape = _formula(value, model)
        if any(entry.name in _SWITCHES and entry.variables == _TIME for entry in tape):
            events = Events(grid.start, grid.end)
            with np.errstate(all="ignore"):
                # Past the limit on jumps, those found so far will do.
                with suppress(InputError):
                    _find_switches(tape, events)
                before, after = np.reshape(sorted(events.jumps), (-1, 2)).T
                # A switch between two pieces that meet, as in a ramp, is no jump.
                real = np.zeros(len(before), dtype=bool)
                for signal in (_signal(tape, i) for i in _factors_in_time(tape)):
                    size = np.abs(np.nan_to_num(signal(events.times))).max()
                    real |= np.abs(signal(after) - signal(before)) > 1e-6 * size
            yield before[real]


def _formula(value: Any, model: Diffusion | VariationalProblem) -> list[Operation]:
    """The tape of a string or a UFL expression; for anything else, an empty one."""
    if isinstance(value, str):
        return parse("a coefficient", value, model.parameters, "xyztu").tape
    return _tape_of(value, model.time) if isinstance(value, ufl.core.expr.Expr) else []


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


def _signal(tape: list[Operation], i: int, *extra: Operation) -> Signal:
    evaluate = Expression([*tape[: i + 1], *extra]).bind(np.empty((3, 0)))
    return lambda t: np.broadcast_to(evaluate(t), t.shape)


def _read_tape(tape: list[Operation], events: Events) -> None:
    """Search the parts of a formula that depend on t alone, for jumps and for peaks."""
    straight = _find_switches(tape, events)
    for i in _factors_in_time(tape):
        if i not in straight:
            events.add_signal(_signal(tape, i))


def _factors_in_time(tape: list[Operation]) -> list[int]:
    """The largest parts of a formula that depend on t alone."""
    inner = {a for entry in tape if entry.variables == _TIME for a in entry.arguments}
    used = {a for entry in tape if entry.variables - _TIME for a in entry.arguments}
    return [i for i, e in enumerate(tape) if e.variables == _TIME and (i in used or i not in inner)]


def _find_switches(tape: list[Operation], events: Events) -> set[int]:
    """Add the jumps of the switches in t, and return the entries that are linear in t."""
    straight: set[int] = set()
    signal, ends = partial(_signal, tape), np.array([events.start, events.end])
    for i, (name, arguments, variables) in enumerate(tape):
        if variables != _TIME:
            continue
        moving = [a for a in arguments if tape[a].variables]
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
        elif name == "mod":
            quotient = Operation("truediv", arguments, _TIME)
            events.add_switch(signal(i, quotient, Operation("floor", (i + 1,), _TIME)))
        elif name in _SWITCHES:
            events.add_switch(signal(i))
    return straight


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
