"""The search for fields: linearise, weigh the smoothing, and minimise with SciPy's L-BFGS."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy import optimize

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, SolverError
from fracdolfinx.core.interrupts import INTERRUPTED, StopRequested
from fracdolfinx.core.parallel import on_root
from fracdolfinx.inverse.adjoint.objective import Objective
from fracdolfinx.inverse.fields.posterior import Posterior, likeliest, low_rank
from fracdolfinx.inverse.fields.prior import Prior, Smoothing

# In standard deviations: the Gauss-Newton step that may remain, and that at which L-BFGS stops.
_SETTLED, _SOLVED = 0.3, 0.02
_STEPS_A_ROUND = 8
# In z: the size of a difference, and the most that a round's first step may move any value.
_NUDGE, _REACH = 1e-4, 2.0
# In z, the far moves that are tried at the end, and by how much the cost must fall for one.
_LEAPS, _BETTER = (-6.0, -3.0, -1.5, 1.5, 3.0, 6.0), 0.5
# Of the data's root mean square, the least scatter. Below it, the differences would show.
_FINEST = 1e-4


class FieldSearch:
    """Minimises |r|²/(2s²) + Σ a²/(2V). Every method is collective.

    It calls `pause` between runs, which may raise `StopRequested`.

    Attributes:
        a, predicted: The best point so far, and the model's values there.
        smoothing, posterior: Of the last round.
    """

    def __init__(
        self, objective: Objective, prior: Prior, comm: MPI.Comm, pause: Callable[[], None]
    ) -> None:
        self._objective, self._prior, self._comm = objective, prior, comm
        self._misfit, self.a = objective.misfit, np.zeros(prior.size)
        self.predicted = objective.predict(prior.values(self.a))
        self.smoothing = dict.fromkeys(prior.fields, Smoothing())
        self.posterior: Posterior | None = None
        typical = self._misfit.size / math.sqrt(len(self.predicted))
        self._least_scatter = 1.0 if self._misfit.has_sigma else _FINEST * typical or 1.0
        self._pause = pause
        self._failure = ""

    @property
    def residuals(self) -> Array:
        """At the best point."""
        return self._misfit.of(self.predicted)

    def run(self, rounds: int, report: Callable[[], None]) -> tuple[bool, str]:
        """Whether it has converged, and why it stopped. It reports the start and each round."""
        try:
            report()
            for left in reversed(range(rounds + 1)):
                gradient = self._linearise()
                if np.linalg.norm(gradient) < _SETTLED:
                    if not self._leave_plateau():
                        return True, "the remaining step is within the standard deviations"
                elif left and not self._descend(gradient):
                    return False, self._failure or "no step lowers the cost"
                if left:
                    report()
        except StopRequested:
            return False, INTERRUPTED
        return False, f"the limit of iterations is reached, {rounds}"

    def _linearise(self) -> Array:
        """Renew the `posterior`. Returns the gradient in units of the standard deviations."""
        objective, prior, a = self._objective, self._prior, self.a
        # The probes must be able to show a field that is rougher than the last estimate.
        usual = prior.variances(dict.fromkeys(prior.fields, Smoothing()))
        deviations = np.sqrt(np.maximum(prior.variances(self.smoothing), usual))
        with objective.trajectory(prior.values(a)) as path:
            residuals, slopes = self._misfit.of(path.predicted), prior.slopes(a)

            def times(v: Array) -> Array:
                self._pause()
                step = _NUDGE / np.abs(prior.to_points(v)).max()
                moved = objective.predict(prior.values(a + step * v))
                return (self._misfit.of(moved) - residuals) / step

            def transposed(w: Array) -> Array:
                self._pause()
                return prior.to_cosines(slopes * objective.pull_back(path, w))

            scatter = max(math.sqrt(np.mean(residuals**2)), self._least_scatter)
            scatter = min(scatter, self.posterior.scatter) if self.posterior else scatter
            full = min(len(residuals), len(slopes))
            jacobian = low_rank(times, transposed, deviations, len(residuals), full, scatter)
            pulled = transposed(residuals)
        arguments = prior, jacobian, a, residuals, self.smoothing, self._least_scatter
        self.smoothing, scatter = on_root(self._comm, lambda: likeliest(*arguments))
        self.posterior = found = Posterior(jacobian, prior.variances(self.smoothing), scatter)
        return found.root_transposed(pulled / scatter**2 + a / found.variances)

    def _total(self, a: Array, residuals: Array) -> float:
        assert self.posterior is not None
        scatter, variances = self.posterior.scatter, self.posterior.variances
        return float(residuals @ residuals / scatter**2 + a @ (a / variances)) / 2

    def _leave_plateau(self) -> bool:
        """Move a name's whole level far, if that fits better. Returns whether it has.

        Where the model hardly responds, as near a bound, the step is small although the misfit is
        large, since the scatter has grown to match it.
        """
        origin, least = self.a, self._total(self.a, self.residuals) - _BETTER
        for level, leap in product(self._prior.levels(), _LEAPS):
            self._pause()
            with suppress(InputError, SolverError):
                predicted = self._objective.predict(self._prior.values(a := origin + leap * level))
                if (value := self._total(a, self._misfit.of(predicted))) < least:
                    least, self.a, self.predicted = value, a, predicted
        return self.a is not origin

    def _descend(self, gradient: Array) -> bool:
        """In coordinates in which the Hessian is near I. Returns whether the cost has fallen."""
        objective, prior, posterior, origin = self._objective, self._prior, self.posterior, self.a
        assert posterior is not None
        square, variances = posterior.scatter**2, posterior.variances
        first = least = self._total(origin, self.residuals)
        known: dict[bytes, tuple[float, Array]] = {}

        def cost(step: Array) -> tuple[float, Array]:
            nonlocal least
            if step.tobytes() in known:
                return known[step.tobytes()]
            self._pause()
            a = origin + posterior.root(step)
            try:
                with objective.trajectory(prior.values(a)) as path:
                    residuals = self._misfit.of(path.predicted)
                    pulled = prior.slopes(a) * objective.pull_back(path, residuals)
            except (InputError, SolverError) as error:
                self._failure = f"a step further fails: {error}"
                return 2 * first + 1, np.zeros(len(step))
            if (value := self._total(a, residuals)) < least:
                least, self.a, self.predicted = value, a, path.predicted
            slope = posterior.root_transposed(prior.to_cosines(pulled) / square + a / variances)
            known.clear()
            known[step.tobytes()] = value, slope
            return value, slope

        # L-BFGS would begin with a step of one deviation, where Gauss-Newton knows better.
        self._failure, move = "", np.abs(prior.to_points(posterior.root(gradient))).max()
        for halvings in range(12):
            step = -gradient * min(1.0, _REACH / move) / 2**halvings
            if cost(step)[0] < first:
                options = {"maxiter": _STEPS_A_ROUND, "maxfun": 2 * _STEPS_A_ROUND, "gtol": _SOLVED}
                optimize.minimize(cost, step, jac=True, method="L-BFGS-B", options=options)
                return True
        return False
