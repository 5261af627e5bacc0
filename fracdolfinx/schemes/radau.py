"""Collocation at the right Radau points: Radau IIA, with memory."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.core.errors import require_count
from fracdolfinx.schemes.collocation import Collocation

FEWEST_STAGES, MOST_STAGES = 2, 5


class Radau(Collocation):
    """The nodes are the roots of P_s − P_{s−1}, moved to (0, 1].

    The order at the levels is 2s − 1 without memory, and s + 1 − γ with it.
    """

    name = "radau"

    def __init__(self, stages: int = 3) -> None:
        roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
        super().__init__([*((1 + roots[:-1]) / 2).tolist(), 1.0])

    def with_stages(self, count: int) -> "Radau":
        return _radau(require_count("method.stages", count, FEWEST_STAGES, MOST_STAGES))


_radau = cache(Radau)
