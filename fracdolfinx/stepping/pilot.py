"""A pilot run of a few long steps, which guesses how large the fields that start at rest become."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import SolverError
from fracdolfinx.stepping.estimator import Estimator
from fracdolfinx.stepping.stepper import Stepper
from fracdolfinx.temporal.events import Breakpoint
from fracdolfinx.temporal.grid import AdaptiveGrid, Step

_STEPS, _MOST_FAILURES = 16, 30


def pilot_sizes(
    stepper: Stepper, grid: AdaptiveGrid, stops: Sequence[Breakpoint], estimator: Estimator
) -> Array:
    """The greatest |u| of each field. The stepper is left at the end of the run. Collective."""
    start, outputs = grid.start, set(grid.outputs)
    levels = {t: Breakpoint(t, t) for t in np.linspace(start, grid.end, _STEPS + 1).tolist()}
    for earlier, stop in pairwise(stops[:-1]):
        # One long step onto the top of a narrow pulse would overrate it.
        if stop.first is None and stop.t not in outputs:
            leads = stop.t - (stop.t - earlier.t) / 6.0 ** np.arange(1, 9)
            levels |= {t: Breakpoint(t, t) for t in leads[: 200 // len(stops)].tolist()}
    levels |= {s.t: s for s in stops if s.first is not None or s.t not in outputs}
    ahead = sorted((stop for stop in levels.values() if stop.t > start), reverse=True)
    t, n, failures, sizes = start, 1, 0, estimator.sizes
    while ahead and failures < _MOST_FAILURES:
        try:
            stepper.attempt(Step(n, ahead[-1].last, t - start, ahead[-1].t - t))
        except SolverError:
            failures, middle = failures + 1, t + (ahead[-1].t - t) / 4
            ahead += [Breakpoint(middle, middle)] * (middle > t)
            continue
        stepper.accept()
        t, n = ahead.pop().t, n + 1
        sizes = np.maximum(sizes, estimator.norms(stepper.u.x.array)[0])
    return sizes
