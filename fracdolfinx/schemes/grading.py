"""The grading that restores a scheme's order."""

import math
import warnings
from collections.abc import Sequence

from fracdolfinx.schemes.scheme import Scheme
from fracdolfinx.temporal.derivatives import Derivative, DistributedOrder

MAX_AUTO_GRADING = 12.0


def auto_grading(
    scheme: Scheme,
    orders: Sequence[tuple[Derivative, tuple[float, float]]],
    has_storage: bool,
    has_inertia: bool = False,
) -> float:
    """r = p/σ, which restores the scheme's order p on a solution that starts like t^σ.

    Without storage σ is the highest order. Beside u_t it is 2 − γ for Caputo, and 1 − γ for
    Riemann-Liouville with its singular source. Each is taken where it is smallest.

    Where u_t is both in the equation and unbounded, that r would leave a factor log N, so p is
    raised by 1, as Zheng, Zeng and Wang do.

    Args:
        scheme: Gives p.
        orders: Each term, with the range of its order at the start.
        has_storage: Whether u_t is in the equation everywhere.
        has_inertia: Whether u_tt is. Beside it, σ is ⌈γ⌉ + 2 − γ for Caputo.
    """
    if has_inertia or any(low == 2 for _, (low, _) in orders):
        powers = [math.ceil(top) + 2 - d.weighs_initial - top for d, (_, top) in orders if top % 1]
    elif above := [low for _, (low, _) in orders if low > 1]:
        powers = [max(above)]
    elif has_storage:
        powers = [2 - d.weighs_initial - top for d, (_, top) in orders if 0 < top < 1]
        powers += [1.0 for _, (_, top) in orders if top > 1]
    else:
        leading = [ends[isinstance(d.order, DistributedOrder)] for d, ends in orders]
        powers = [max(leading)] if 0 < max(leading, default=0) < 1 else []
    if not powers:
        return 1.0
    exponent = min(powers)
    rate = scheme.order(has_storage, exponent)
    if MAX_AUTO_GRADING * exponent < min(rate, 2):
        warnings.warn(
            f"the solution may start like t^{exponent:.2g}, which the strongest automatic grading "
            f"resolves only to order {MAX_AUTO_GRADING * exponent:.2g}; check the error, or use "
            "adaptive steps",
            stacklevel=2,
        )
    rate += has_storage and exponent < 1
    return min(max(1.0, rate / exponent), MAX_AUTO_GRADING)
