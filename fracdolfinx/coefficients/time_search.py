"""Reading from a formula's tape where its parts in t jump and peak."""

from functools import partial

import numpy as np

from fracdolfinx.coefficients.expressions import Expression, Operation
from fracdolfinx.core.arrays import Array
from fracdolfinx.temporal.events import Events, Signal

_TIME = frozenset("t")
_EVEN = ("pow", "mul", "abs", "cosh")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_SWITCHES = (*_COMPARISONS, "sign", "floor", "ceil", "mod")


def real_jumps(tape: list[Operation], events: Events) -> Array:
    """The last time before each. A switch between two pieces that meet, as in a ramp, is none."""
    before, after = np.reshape(sorted(events.jumps), (-1, 2)).T
    real, gap = np.zeros(len(before), dtype=bool), 4 * (after - before)
    for signal in (_signal(tape, i) for i in _factors_in_time(tape)):
        size = np.abs(np.nan_to_num(signal(events.even), posinf=0, neginf=0)).max()
        earlier, old, new, later = map(signal, (before - gap, before, after, after + gap))
        drift = np.fmin(np.abs(old - earlier), np.abs(later - new))
        real |= np.abs(new - old) > np.maximum(100 * drift, 1e-13 * size)
    return before[real]


def _signal(tape: list[Operation], i: int, *extra: Operation) -> Signal:
    evaluate = Expression([*tape[: i + 1], *extra]).bind(np.empty((3, 0)))
    return lambda t: np.broadcast_to(evaluate(t), t.shape)


def read_tape(tape: list[Operation], events: Events) -> None:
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
        if name == "input":
            events.add_knots(*arguments[0].breakpoints)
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
        elif name in _EVEN and {*moving} == {arguments[0]} - straight and not scaling:
            # The same holds for the zero of any curve, such as log(t/c).
            events.look_at_zeros(signal(moving[0]))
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
