"""Writing an integrand as Σ number × factors × spatial part, where no factor varies in space.

This is only algebra: whether a spatial part is linear in a Function is for UFL to say afterwards.
"""

from collections.abc import Callable, Collection, Iterable
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fracdolfinx.coefficients.ufl_tapes import expression_of

# Each summand may become a matrix, so a product that gives more than this stays whole.
_MOST_SUMMANDS = 24
_ONE = ufl.as_ufl(1)
_LINEAR_IN_FIRST = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Restricted)
# Marks among the terminals of a node.
_TEST, _SPACE, _WHOLE = "test function", "varies in space", "may be nonlinear"


class Summand(NamedTuple):
    """number × Π factors × spatial.

    Attributes:
        factors: Scalar formulas in Constants.
        inputs: The Functions and Constants in the spatial part, which keep summands apart.
    """

    number: float
    factors: tuple[Expr, ...]
    spatial: Expr
    inputs: frozenset[Any]

    def whole(self) -> Expr:
        """The product."""
        return reduce(mul, self.factors, self.number) * self.spatial


class Separation:
    """Separates expressions in which derivatives and tensor algebra have been expanded.

    Args:
        unknowns: The Functions that follow the solution. A product of two is left whole.
        timed: The Functions and Constants that are known to change at every step.
    """

    def __init__(self, unknowns: Collection[Any], timed: Collection[Any]) -> None:
        self._unknowns, self._timed = frozenset(unknowns), frozenset(timed)
        self._terminals: dict[Expr, frozenset[Any]] = {}
        self._done: dict[Expr, list[Summand]] = {}
        self._numbers: dict[Expr, int] = {}
        # The nodes in which a coefficient such as x − c has been taken apart.
        self._cancelling: set[Expr] = set()

    def summands(self, integrand: Expr) -> list[Summand]:
        """Those of an integrand."""
        for node in unique_post_traversal(integrand):
            below = (self._terminals[operand] for operand in node.ufl_operands)
            self._terminals[node] = _marks(node).union(*below)
        try:
            return self._split(integrand)
        except RecursionError:
            return self._whole(integrand)

    def _split(self, node: Expr) -> list[Summand]:
        if node not in self._done:
            self._done[node] = self._merged(self._expand(node))
            if len(self._done[node]) > 1 and (
                not self._cancelling.isdisjoint(node.ufl_operands)
                or (isinstance(node, classes.Sum) and self._is_coefficient(node))
            ):
                self._cancelling.add(node)
        return self._done[node]

    def _expand(self, node: Expr) -> list[Summand]:
        operands = node.ufl_operands
        if isinstance(node, classes.Zero):
            return []
        if isinstance(node, classes.RealValue):
            return [Summand(float(node), (), _ONE, frozenset())]
        if self._is_factor(node):
            return [Summand(1.0, (node,), _ONE, frozenset())]
        if isinstance(node, classes.Constant) and node in self._timed:
            return _entries(node)
        if not self._terminals[node] - {_SPACE, _TEST} and not isinstance(node, classes.Product):
            return self._whole(node)
        if isinstance(node, classes.Variable):
            return self._split(operands[0])
        if isinstance(node, classes.Sum):
            return self._split(operands[0]) + self._split(operands[1])
        if isinstance(node, _LINEAR_IN_FIRST):
            return self._mapped(
                operands[0], lambda e: node._ufl_expr_reconstruct_(e, *operands[1:])
            )
        if isinstance(node, classes.ListTensor):
            return self._list(node)
        if isinstance(node, classes.Product):
            return self._product(node)
        if isinstance(node, classes.Division):
            return self._quotient(node)
        if isinstance(node, classes.Conditional):
            return self._branches(node)
        return self._whole(node)

    def _whole(self, node: Expr) -> list[Summand]:
        inner = node
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
        inputs = self._terminals[node] - {_SPACE, _TEST}
        if inputs and not inner._ufl_is_terminal_:
            inputs |= {_WHOLE}
        return [Summand(1.0, (), node, inputs)]

    def _is_factor(self, node: Expr) -> bool:
        if node.ufl_shape or node.ufl_free_indices or _SPACE in self._terminals[node]:
            return False
        return expression_of(node, None) is not None

    def _is_coefficient(self, node: Expr) -> bool:
        return self._terminals[node].isdisjoint({_TEST, *self._unknowns})

    def _mapped(self, operand: Expr, linear: Callable[[Expr], Expr]) -> list[Summand]:
        return [s._replace(spatial=linear(s.spatial)) for s in self._split(operand)]

    def _list(self, node: Expr) -> list[Summand]:
        zeros, found = [_zero_like(row) for row in node.ufl_operands], []
        for i, row in enumerate(node.ufl_operands):
            found += self._mapped(
                row,
                lambda e, i=i: classes.ListTensor(*zeros[:i], e, *zeros[i + 1 :]),  # type: ignore[misc]
            )
        return found

    def _product(self, node: Expr) -> list[Summand]:
        sides = node.ufl_operands
        if not any(self._terminals[side].isdisjoint(self._unknowns) for side in sides):
            return self._whole(node)
        parts = [self._split(side) for side in sides]
        # Multiplying out (x − c)(x − c) would lose twice the digits that x − c does.
        if self._cancelling.issuperset(sides) or len(parts[0]) * len(parts[1]) > _MOST_SUMMANDS:
            choices = [i for i in (0, 1) if self._is_coefficient(sides[i])]
            if not choices:
                return self._whole(node)
            i = min(choices, key=lambda i: len(self._terminals[sides[i]] & self._timed))
            parts[i] = self._whole(sides[i])
        return [
            Summand(
                a.number * b.number,
                a.factors + b.factors,
                classes.Product(a.spatial, b.spatial),
                a.inputs | b.inputs,
            )
            for a in parts[0]
            for b in parts[1]
        ]

    def _quotient(self, node: Expr) -> list[Summand]:
        above, below = node.ufl_operands
        if not self._is_coefficient(below):
            return self._whole(node)
        parts = self._split(below)
        (b,) = parts if len(parts) == 1 and parts[0].number else self._whole(below)
        return [
            Summand(
                a.number / b.number,
                a.factors + tuple(1.0 / factor for factor in b.factors),
                classes.Division(a.spatial, b.spatial),
                a.inputs | b.inputs | ({_WHOLE} if b.inputs else set()),
            )
            for a in self._split(above)
        ]

    def _branches(self, node: Expr) -> list[Summand]:
        condition, *branches = node.ufl_operands
        if not self._terminals[condition].isdisjoint(self._unknowns):
            return self._whole(node)
        uniform = _SPACE not in self._terminals[condition]
        uniform = uniform and expression_of(ufl.conditional(condition, 1, 0), None) is not None
        inputs, found = self._whole(condition)[0].inputs, []
        for branch, order in zip(branches, (1, -1), strict=True):
            for s in self._split(branch):
                if uniform:
                    values = (reduce(mul, s.factors, _ONE), 0)[::order]
                    found.append(s._replace(factors=(ufl.conditional(condition, *values),)))
                elif s.factors and not inputs.isdisjoint(self._timed):
                    # Where a branch is not taken, its factors need not be finite.
                    return self._whole(node)
                else:
                    spatial = ufl.conditional(condition, *(s.spatial, _zero_like(node))[::order])
                    found.append(s._replace(spatial=spatial, inputs=s.inputs | inputs))
        return found

    def _merged(self, summands: Iterable[Summand]) -> list[Summand]:
        merged: dict[Any, Summand] = {}
        for new in summands:
            if isinstance(new.spatial, classes.Zero):
                continue
            if old := merged.get(key := self.key(new)):
                if old.number == new.number:
                    new = new._replace(spatial=classes.Sum(old.spatial, new.spatial))
                else:
                    parts = (s.number * s.spatial for s in (old, new))
                    new = new._replace(number=1.0, spatial=classes.Sum(*parts))
            merged[key] = new
        return list(merged.values())

    def key(self, summand: Summand) -> Any:
        """Equal for summands that can be added into one."""
        numbers = (self._numbers.setdefault(f, len(self._numbers)) for f in summand.factors)
        return tuple(sorted(numbers)), summand.inputs


def _marks(node: Expr) -> frozenset[Any]:
    if isinstance(node, classes.Constant):
        return frozenset([node])
    if isinstance(node, classes.Coefficient):
        return frozenset([node, _SPACE])
    if isinstance(node, classes.Argument):
        return frozenset([_TEST, _SPACE])
    return frozenset([_SPACE] if isinstance(node, classes.GeometricQuantity) else [])


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _entries(constant: Expr) -> list[Summand]:
    """A tensor as the sum of its entries times unit tensors."""
    shape = constant.ufl_shape
    units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return [
        Summand(1.0, (constant[index],), ufl.as_tensor(unit.tolist()), frozenset())
        for index, unit in zip(np.ndindex(shape), units, strict=True)
    ]
