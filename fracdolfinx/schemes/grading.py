"""What distinguishes the schemes: where they impose the equation, and when they bend."""

import warnings
from collections.abc import Callable, Sequence

from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder, RiemannLiouville
from fracdolfinx.temporal.grid import Step

SCHEMES = ("l1", "l2-1sigma", "l2")
MAX_AUTO_GRADING = 12.0


def is_sudden(step: Step, previous_width: float) -> bool:
    """Whether a step is too long for the slope of a quadratic through the two levels before it.

    Variable-step BDF2 is unstable while steps keep growing by more than 1 + √2, as at the start
    of a strongly graded grid, and a sudden long step magnifies the short one's rounding. Those
    few steps take a straight line, which leaves the order of the schemes as it is.
    """
    ratio = step.width / previous_width
    return ratio > 20 or (ratio > 2.4 and step.width > step.before)


def superconvergence_offset(
    order_at: Callable[[float], float], step: Step, choice: str | float
) -> float:
    """θ = α_n/2, so that L2-1σ imposes the equation at t_n − θτ (Huang, Zhang, Zheng 2024).

    Args:
        order_at: α(t).
        step: The step.
        choice: "min" for the least α on the step, "root" for the root of α_n = α(t_n − α_n τ/2),
            or a number a in [0, 1] for α(t_n − aτ).
    """

    def order_back(fraction: float) -> float:
        return order_at(step.t - fraction * step.width)

    if not isinstance(choice, str):
        return order_back(choice) / 2
    if choice == "root":
        from scipy.optimize import brentq

        return brentq(lambda order: order - order_back(order / 2), 0, 1, xtol=1e-14) / 2
    last, middle, first = order_back(0), order_back(0.5), order_back(1)
    least = min(first, middle, last)
    curvature = first - 2 * middle + last
    if abs(first - last) < 2 * curvature:
        least = min(least, order_back(0.5 + (last - first) / (4 * curvature)))
    return least / 2


def auto_grading(
    scheme: str, orders: Sequence[tuple[Derivative, tuple[float, float]]], has_storage: bool
) -> float:
    """r = p/σ, which restores the scheme's order p on a solution that starts like t^σ.

    Without storage σ is the highest order. Beside u_t it is 2 − γ for Caputo, and 1 − γ for
    Riemann-Liouville with its singular source. Each is taken where it is smallest.

    p is 2 for the quadratic schemes. For L1 it is 1 beside backward Euler and 2 − σ alone.
    Where u_t is both in the equation and unbounded, that r would leave a factor log N, so p is
    raised by 1, as Zheng, Zeng and Wang do.

    Args:
        scheme: One of `SCHEMES`.
        orders: Each term, with the range of its order at the start.
        has_storage: Whether u_t is in the equation everywhere.
    """
    if has_storage:
        powers = [
            2 - isinstance(d, RiemannLiouville) - top for d, (_, top) in orders if 0 < top < 1
        ]
    else:
        leading = [ends[isinstance(d.order, DistributedOrder)] for d, ends in orders]
        powers = [max(leading)] if 0 < max(leading, default=0) < 1 else []
    exponent = min(powers, default=2.0)
    rate = 2.0 if scheme != "l1" else 1.0 if has_storage else 2 - exponent
    if MAX_AUTO_GRADING * exponent < rate:
        warnings.warn(
            f"the solution may start like t^{exponent:.2g}, which the strongest automatic grading "
            f"resolves only to order {MAX_AUTO_GRADING * exponent:.2g}; check the error, or use "
            "adaptive steps",
            stacklevel=2,
        )
    rate += has_storage and exponent < 1
    return min(max(1.0, rate / exponent), MAX_AUTO_GRADING)
