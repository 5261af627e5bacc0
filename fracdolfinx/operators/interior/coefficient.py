"""A coefficient inside the domain, in the cheapest form that holds at each time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from fracdolfinx.coefficients.products import separate
from fracdolfinx.coefficients.quantities import Samples
from fracdolfinx.core.arrays import Array, PerCell
from fracdolfinx.core.combination import Combination, Input, evaluated
from fracdolfinx.core.parallel import any_rank, together
from fracdolfinx.fem.roughness.smoothness import hides_features
from fracdolfinx.fem.space import Space
from fracdolfinx.operators.interior.cell_means import CellMeans
from fracdolfinx.operators.interior.products import (
    FormulaProducts,
    Range,
    SnapshotProducts,
)

_OFTEN, _EXTRA_TIMES, _GOLDEN = 4, 8, (5**0.5 - 1) / 2


class _Shortcut(Protocol):
    is_spent: bool

    def at(self, t: float) -> tuple[Input, Range] | None:
        """The coefficient and its range, if the shortcut holds at time t."""


class _WhileRarelyChanged:
    """Plain values, until they have changed more often than by a switch or two."""

    def __init__(self, samples: Samples, evaluate: Callable[[float], Array]) -> None:
        self._samples, self._evaluate, self.is_spent = samples, evaluate, False
        self._last: Array | None = None
        self._changes = -1

    def at(self, t: float) -> tuple[Input, Range]:
        values = self._evaluate(t)
        self._changes += values is not self._last
        self._last, self.is_spent = values, self._changes >= _OFTEN
        return values, self._samples.range


class Coefficient:
    """Stands in for `Samples` at the quadrature points, but all its methods are collective.

    Args:
        space: The space.
        samples: The plain way, which serves whenever no shortcut holds.
        times: A sample of the run's times.
        is_sampled: Shortcuts that look at fewer points are allowed.

    Attributes:
        input: A `Combination`, the means `PerCell`, or plain values. A change replaces it.
        range: Holds its values on this rank.
    """

    input: Input
    range: Range

    def __init__(
        self, space: Space, samples: Samples, times: Sequence[float], is_sampled: bool
    ) -> None:
        self._space, self._samples, self.quantity = space, samples, samples.quantity
        self._untried = self._shortcuts(times, is_sampled)
        self._shortcut = next(self._untried, None)
        self._plain: Array | None = None
        self._seen: Input | None = None
        self._t = np.nan

    def _shortcuts(self, times: Sequence[float], is_sampled: bool) -> Iterator[_Shortcut]:
        space, samples, field = self._space, self._samples, self.quantity.field
        if field.steady:
            return
        if products := separate(field):
            yield FormulaProducts(space, samples, products)
        elif is_sampled and space.is_large:
            yield _WhileRarelyChanged(samples, self._evaluate)
            if hides_features(space, field, times):
                return
            # Equal intervals could meet a moving feature at the same place in a cell every time.
            shares = np.arange(1, _EXTRA_TIMES + 1) * _GOLDEN % 1
            times = [*times, *(times[0] + shares * (times[-1] - times[0])).tolist()]
            yield SnapshotProducts(space, samples, times)
            if self.quantity.name == "diffusivity" and space.is_linear:
                yield CellMeans(space, samples, times)

    def at(self, t: float) -> None:
        """Move to time t."""
        found = None
        while self._shortcut is not None:
            found = None if self._shortcut.is_spent else self._shortcut.at(t)
            if not self._shortcut.is_spent:
                break
            found, self._shortcut = None, next(self._untried, None)
        values, self.range = found or (self._evaluate(t), self._samples.range)
        self.input = self._seen if self._seen is not None and _same(values, self._seen) else values
        self._t = t

    def changed(self) -> bool:
        """Whether it has since this was last asked."""
        seen, self._seen = self._seen, self.input
        return seen is not self.input

    def values(self) -> Array:
        """At all the quadrature points, or once if it is uniform."""
        return self._evaluate(self._t) if isinstance(self.input, PerCell) else evaluated(self.input)

    def _evaluate(self, t: float) -> Array:
        with together(self._space.comm):
            self._samples.at(t)
        if any_rank(self._space.comm, self._samples.changed()) or self._plain is None:
            self._plain = self._samples.as_input()
        return self._plain


def _same(a: Input, b: Input) -> bool:
    if isinstance(a, Combination) and isinstance(b, Combination):
        return a.terms is b.terms and a.amplitudes.tolist() == b.amplitudes.tolist()
    return a is b
