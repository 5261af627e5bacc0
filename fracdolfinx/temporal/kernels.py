"""The kernels k of the memory ∫ k(t − s) u′(s) ds, and which derivative has which."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracdolfinx.core.arrays import Array, Values
from fracdolfinx.core.errors import InputError
from fracdolfinx.temporal import weights
from fracdolfinx.temporal.derivatives import (
    Derivative,
    Hadamard,
    Mixture,
    Order,
)
from fracdolfinx.temporal.exchange import Zone
from fracdolfinx.temporal.exponentials import Exponentials, exponential_sum
from fracdolfinx.temporal.grid import Step


@dataclass(frozen=True)
class Kernel(ABC):
    """A kernel for every order. Terms whose kernels are equal share one history.

    Its moments on an interval of length τ are (1/τ) ∫ k P_m(ξ) ds, where P_m is Legendre's
    polynomial and ξ runs from −1 to 1 as time goes on. Orders lie in [0, 1]. Lengths and lags are
    on the kernel's own clock.
    """

    def length(self, begin: float, width: float) -> float:
        """The length of the interval [begin, begin + width] on its clock."""
        return width

    def pace(self, t: float) -> float:
        """How much time passes in a unit of its clock."""
        return 1.0

    def stretch(self, step: Step, length: float) -> float:
        """A factor on the step's increment, for formulas that are published with one."""
        return 1.0

    @property
    def is_stretched(self) -> bool:
        """Whether `stretch` may differ from 1."""
        return False

    @property
    def peculiarity(self) -> str:
        """What sets it apart from a plain power of t − s, for messages; or nothing."""
        return "this kind of memory"

    def require_start(self, start: float) -> None:  # noqa: B027
        """Refuse a start time at which it is not defined."""

    @abstractmethod
    def value(self, order: Order, lag: float) -> Values:
        """k(lag)."""

    @abstractmethod
    def newest_moments(self, order: Order, width: float, count: int) -> list[Values]:
        """The first `count` of the interval that ends now. Arrays among them are new."""

    @abstractmethod
    def moments(self, order: Values, near: Values, width: Values, count: int) -> list[Array]:
        """The first `count` of an interval that ended `near` ago."""

    @abstractmethod
    def exponentials(self, tolerance: float, span: float) -> Exponentials:
        """A sum of exponentials that is within the tolerance for lags up to `span`."""


@dataclass(frozen=True)
class PowerLaw(Kernel):
    """k(lag) = lag^{−γ} e^{−λ lag} / Γ(1 − γ), where λ is the tempering."""

    tempering: float = 0.0

    @property
    def peculiarity(self) -> str:
        return "tempering" if self.tempering else ""

    def value(self, order: Order, lag: float) -> Values:
        if isinstance(order, Mixture):
            return weights.kernel(order.orders, lag, self.tempering) @ order.shares
        return weights.kernel(order, lag, self.tempering)

    def newest_moments(self, order: Order, width: float, count: int) -> list[Values]:
        if isinstance(order, Mixture):
            each = weights.newest_weights(order.orders, width, self.tempering, count)
            return [float(moment @ order.shares) for moment in each]
        return weights.newest_weights(order, width, self.tempering, count)

    def moments(self, order: Values, near: Values, width: Values, count: int) -> list[Array]:
        return weights.older_weights(order, near, width, self.tempering, count)

    def exponentials(self, tolerance: float, span: float) -> Exponentials:
        return Exponentials(exponential_sum(tolerance), span, self.tempering)


@dataclass(frozen=True)
class LogarithmicPowerLaw(PowerLaw):
    """The same in log t. The `printed` L1 weights have t_k/Δt for 1/log(t_k/t_{k−1})."""

    printed: bool = False

    def length(self, begin: float, width: float) -> float:
        return math.log1p(width / begin)

    def pace(self, t: float) -> float:
        return t

    def stretch(self, step: Step, length: float) -> float:
        return step.t * length / step.width if self.printed else 1.0

    @property
    def is_stretched(self) -> bool:
        return self.printed

    @property
    def peculiarity(self) -> str:
        return "a Hadamard derivative"

    def require_start(self, start: float) -> None:
        if start <= 0:
            raise InputError(
                f"a Hadamard derivative needs time.start > 0, not {start:g}: "
                "its kernel is a power of log(t/s)"
            )


@dataclass(frozen=True)
class Exponential(PowerLaw):
    """k(lag) = λ e^{−λ lag}, of first-order exchange. It has no order, and its integral is 1."""

    def value(self, order: Order, lag: float) -> Values:
        return self.tempering * math.exp(-self.tempering * lag)

    def newest_moments(self, order: Order, width: float, count: int) -> list[Values]:
        return [float(moment) for moment in self.moments(0.0, 0.0, width, count)]

    def moments(self, order: Values, near: Values, width: Values, count: int) -> list[Array]:
        rate = self.tempering
        return [
            rate * np.exp(-rate * near) * w
            for w in weights.exponential_weights(rate * width, count)
        ]

    def integral(self, near: float, width: Values) -> Values:
        """∫ k over the lags from `near` to `near` + `width`."""
        return -math.exp(-self.tempering * near) * np.expm1(-self.tempering * width)


KERNELS: dict[type, Callable[[Any], Kernel]] = {
    Derivative: lambda term: PowerLaw(float(term.tempering)),
    Zone: lambda term: Exponential(float(term.tempering)),
    Hadamard: lambda term: LogarithmicPowerLaw(float(term.tempering), term.l1_weights == "printed"),
}


def kernel_of(term: Derivative) -> Kernel:
    """That of the nearest class that is listed in `KERNELS`. The tempering must be a number."""
    return next(KERNELS[kind] for kind in type(term).__mro__ if kind in KERNELS)(term)
