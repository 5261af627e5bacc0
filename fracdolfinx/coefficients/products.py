"""Writing a coefficient's formulas as a sum of products a(t) b(x)."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.coefficients.expressions import OPERATIONS, Expression, Operation
from fracdolfinx.coefficients.fields import Field, Leaf, TextField
from fracdolfinx.core.arrays import Array, Uniform
from fracdolfinx.mesh.points import Points

MOST_PRODUCTS = 9
# By the positions of its factors in t, the position of each product's factor in x.
_Sum = dict[tuple[int, ...], int]


class Product(NamedTuple):
    """One a(t) b(x), with b as the steady parts that add up to it."""

    amplitude: Callable[[float], Any]
    parts: list[Leaf]

    def at(self, points: Points, shape: tuple[int, ...]) -> Array:
        """b, which may be `Uniform`. Collective."""
        uniform = all(part.field.uniform and part.cells is None for part in self.parts)
        values = np.zeros((*shape, 1 if uniform else len(points)))
        for place, field, cells in self.parts:
            given = field.bind(points)(0.0)
            values[place] += given if cells is None else np.where(cells[points.cell_of], given, 0)
        return values.view(Uniform) if uniform else values


def separate(field: Field) -> list[Product] | None:
    """The products, if the arithmetic of the field's formulas shows a few of them."""
    tape, products = _Tape(), dict[tuple[int, ...], list[Leaf]]()
    for leaf in field.leaves():
        if not isinstance(leaf.field, TextField):
            if not leaf.field.steady:
                return None
            products.setdefault((), []).append(leaf)
        elif (terms := tape.separate(leaf.field.expression)) is None:
            return None
        else:
            for factors, place in terms.items():
                part = leaf._replace(field=TextField(tape.expression(place)))
                products.setdefault(factors, []).append(part)
    if len(products) > MOST_PRODUCTS:
        return None
    amplitudes = (tape.expression(tape.product(factors)) for factors in products)
    return [
        Product(amplitude.bind(np.empty((3, 0))), parts)
        for amplitude, parts in zip(amplitudes, products.values(), strict=True)
    ]


class _Tape:
    """Several formulas on one tape, so that equal factors have equal positions."""

    def __init__(self) -> None:
        self._entries: list[Operation] = []
        self._places: dict[tuple[Any, ...], int] = {}
        self._one = self._add("number", 1.0)

    def expression(self, place: int) -> Expression:
        return Expression(self._entries[: place + 1])

    def product(self, factors: tuple[int, ...]) -> int:
        place = self._one
        for factor in factors:
            place = self._times(place, factor)
        return place

    def separate(self, expression: Expression) -> _Sum | None:
        places: dict[int, int] = {}
        sums: dict[int, _Sum | None] = {}
        for i in expression.needed():
            name, arguments, variables = expression.tape[i]
            operands = arguments if name in OPERATIONS else ()
            places[i] = self._add(name, *([places[a] for a in operands] or arguments), of=variables)
            known = [terms for a in operands if (terms := sums[a])]
            if "t" not in variables:
                sums[i] = {(): places[i]}
            elif variables == {"t"} and name not in ("mul", "truediv", "neg"):
                sums[i] = {(places[i],): self._one}
            else:
                sums[i] = self._operate(name, *known) if len(known) == len(operands) else None
        return sums[i]

    def _operate(self, name: str, *operands: _Sum) -> _Sum | None:
        terms = []
        if name == "neg":
            terms = [(key, self._add("neg", place)) for key, place in operands[0].items()]
        elif name in ("add", "sub"):
            second = operands[1] if name == "add" else self._operate("neg", operands[1]) or {}
            terms = [*operands[0].items(), *second.items()]
        elif name == "mul":
            pairs = product(*(operand.items() for operand in operands))
            terms = [(tuple(sorted(j + k)), self._times(a, b)) for (j, a), (k, b) in pairs]
        elif name == "truediv" and len(operands[1]) == 1:
            ((key, place),) = operands[1].items()
            inverse = tuple(self._add("truediv", self._one, factor) for factor in key)
            terms = [
                (tuple(sorted(k + inverse)), self._add("truediv", a, place))
                for k, a in operands[0].items()
            ]
        total: _Sum = {}
        for key, place in terms:
            total[key] = self._add("add", total[key], place) if key in total else place
        return total if 0 < len(total) <= MOST_PRODUCTS else None

    def _times(self, a: int, b: int) -> int:
        return b if a == self._one else a if b == self._one else self._add("mul", a, b)

    def _add(self, name: str, *arguments: Any, of: frozenset[str] = frozenset()) -> int:
        key = (name, arguments[0].digest) if name == "input" else (name, *arguments)
        if key not in self._places:
            operands = arguments if name in OPERATIONS else ()
            variables = of.union(*(self._entries[a].variables for a in operands))
            self._places[key] = len(self._entries)
            self._entries.append(Operation(name, arguments, variables))
        return self._places[key]
