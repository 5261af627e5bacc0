"""Fields with a name and a valid range, and their checked values at points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracdolfinx.coefficients.fields import Field
from fracdolfinx.core.arrays import Array, Uniform
from fracdolfinx.core.compiled import compiled
from fracdolfinx.core.errors import InputError, OrderAboveOne, describe_point, describe_range
from fracdolfinx.mesh.points import Points

# Formulas such as 0.5 + 0.5 sin(...) touch the ends of a range only up to rounding.
_ROUNDING = 1e-14
_FEW = 500


@dataclass(frozen=True, eq=False)
class Quantity:
    """A field, what messages call it, and the range in which it must stay.

    Attributes:
        if_above: For an order that is held to 1, what would allow a higher one.
    """

    name: str
    field: Field
    low: float = -math.inf
    high: float = math.inf
    if_above: str = ""


class Samples:
    """A quantity at fixed points. Building it is collective; evaluating is not.

    Attributes:
        values: From the last call of `at`.
        range: Their least and greatest.
    """

    def __init__(self, quantity: Quantity, points: Points) -> None:
        self.quantity, self.points = quantity, points
        self.evaluate = quantity.field.bind(points)
        self._steady, self._tensor = quantity.field.steady, len(quantity.field.shape) == 2
        self.values: Any = None
        self.range = (math.inf, -math.inf)
        self._seen: Any = None

    def at(self, t: float) -> Any:
        """The values at time t; `InputError` names any that is out of range, and where."""
        if self.values is None or not self._steady:
            values = self.evaluate(t)
            if values is not self.values or not _is_frozen(values):
                self.values = self._checked(values, t)
        return self.values

    def changed(self) -> bool:
        """Whether the values differ from what they were when this was last asked."""
        values, seen = self.values, self._seen
        lasting = self._steady or _is_frozen(values)
        if seen is not None and ((lasting and values is seen) or np.array_equal(values, seen)):
            return False
        self._seen = values if lasting else np.array(values)
        return True

    def may_have_changed(self) -> bool:
        """The same without comparing any values, for those that nobody can have written to."""
        seen, self._seen = self._seen, self.values
        return seen is not self.values or not _is_frozen(seen)

    def full(self) -> Array:
        """The values, one for every point."""
        return np.broadcast_to(self.values, (*self.quantity.field.shape, len(self.points)))

    def as_input(self) -> Array:
        """The values as `Space.matrix` and `Space.vector` take them."""
        if self.quantity.field.uniform:
            return np.reshape(self.values, (*self.quantity.field.shape, 1)).view(Uniform)
        return self.full()

    def _checked(self, values: Any, t: float) -> Any:
        low, high = self.quantity.low, self.quantity.high
        if isinstance(values, np.ndarray):
            values = np.ascontiguousarray(values)
            least, greatest = extremes(values.reshape(-1) if values.ndim > 1 else values)
        else:
            least = greatest = values = float(values)
        self.range = (least, greatest)
        if not (least > -math.inf and greatest < math.inf):
            self.refuse(values, ~np.isfinite(values), t, "is", "be a finite number")
        if self._tensor:
            self._check_tensor(values, t)
        elif least < low or greatest > high:
            slack = _ROUNDING * max(abs(least), abs(greatest))
            outside = (values < low - slack) | (values > high + slack)
            self.refuse(values, outside, t, "is", describe_range(low, high))
            return np.clip(values, low, high)
        return values

    def _check_tensor(self, values: Array, t: float) -> None:
        slack = 1e-12 * np.abs(values).max(axis=(0, 1))
        skew = np.abs(values - values.transpose(1, 0, 2)).max(axis=(0, 1))
        self.refuse(skew, skew > slack, t, "differs from its transpose by", "be symmetric")
        least = least_eigenvalues(values, slack)
        self.refuse(least, least < -slack, t, "has the eigenvalue", "not be negative")

    def refuse(self, values: Any, bad: Any, t: float, verb: str, rule: str) -> None:
        """Raise an `InputError` with the first of the values that is `bad`, and its place."""
        if not np.any(bad):
            return
        first, count = int(np.argmax(bad)), np.atleast_1d(values).shape[-1]
        place = [] if self._steady else [f"t = {t:g}"]
        if count == len(self.points) and not self.quantity.field.uniform:
            x = self.points.x[: self.points.mesh.geometry.dim, first % count]
            place.insert(0, f"x = {describe_point(x)}")
        where = f" at {', '.join(place)}" if place else ""
        value = np.ravel(values)[first]
        message = f"{self.quantity.name} {verb} {value:.12g}{where}; it must {rule}"
        if self.quantity.if_above and self.quantity.high < value < math.inf:
            raise OrderAboveOne(f"{message}. {self.quantity.if_above}")
        raise InputError(message)


def least_eigenvalues(tensors: Array, slack: Array | float) -> Array:
    """Of symmetric tensors with the points last; or only a bound, where that is above −slack."""
    # Gershgorin's bound clears most points without an eigenvalue.
    least = (2 * np.einsum("iin->in", tensors) - np.abs(tensors).sum(axis=1)).min(axis=0)
    doubtful = least < -slack
    least[doubtful] = np.linalg.eigvalsh(tensors[..., doubtful].T)[:, 0]
    return least


def _is_frozen(values: Any) -> bool:
    """Whether this is an array that nobody can have written to."""
    return isinstance(values, np.ndarray) and values.flags.owndata and not values.flags.writeable


def extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest value: NaN if there is one, and (∞, −∞) if there are none."""
    if (
        values.size <= _FEW
        and type(values) is np.ndarray
        and values.ndim == 1
        and values.dtype == float
    ):
        return _few_extremes(values)
    if not len(values):
        return math.inf, -math.inf
    return values.item(values.argmin()), values.item(values.argmax())


@compiled
def _few_extremes(values: Array) -> tuple[float, float]:
    least, greatest = math.inf, -math.inf
    for value in values:
        if value != value:
            return value, value
        least, greatest = min(least, value), max(greatest, value)
    return least, greatest
