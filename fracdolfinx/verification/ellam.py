"""Wang, Li and Wang: an ELLAM for a space-fractional advection diffusion equation.

Examples 7.1 and 7.2 carry a Gaussian pulse across (−1, 2) with V = 1. The paper folds the
operator's constant C_α into its γ = 1e-4, so the weight here is 1e-4/C_α.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.mesh.lattice import find_lattice
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.laplacian.entries import kernel_constant
from fracdolfinx.operators.laplacian.term import FractionalLaplacian
from fracdolfinx.steppers.solve import solve
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.stable_pulse import StablePulse
from fracdolfinx.verification.superdiffusion import convergence_tables
from fracdolfinx.verification.tables import Row, Table

# Meshes go by their level: h = 2^−level.
REFERENCE_LEVEL = 11
DIFFUSIVITY = {"7.1": 1e-4, "7.2": 0.0}

# Tables 1 and 4, from level 3: ELLAM and backward Euler at Δt = 1/50, and the latter at 1/5000.
_COMPARISONS = {
    "7.1": (
        (3.4665e-1, 7.5024e-2, 1.2709e-2, 2.7746e-3, 6.8768e-4),
        (6.1438e-1, 5.6699e-1, 5.5916e-1, 5.5680e-1, 5.5680e-1),
        6.8473e-4,
    ),
    "7.2": (
        (3.5339e-1, 7.6505e-2, 1.2840e-2, 2.7948e-3, 6.9247e-4),
        (6.1178e-1, 5.6391e-1, 5.5608e-1, 5.5419e-1, 5.5372e-1),
        6.7036e-4,
    ),
}
# Tables 2 and 5, from level 4, by order.
_RATES = {
    "7.1": {
        1.2: (4.4180e-2, 1.0987e-2, 2.7092e-3, 6.8020e-4, 1.7002e-4),
        1.5: (4.3843e-2, 1.0902e-2, 2.6915e-3, 6.8017e-4, 1.7122e-4),
        1.8: (4.2547e-2, 1.0594e-2, 2.6290e-3, 6.8017e-4, 1.7365e-4),
    },
    "7.2": {
        1.2: (4.4555e-2, 1.1067e-2, 2.7277e-3, 6.8484e-4, 1.7084e-4),
        1.5: (4.4213e-2, 1.0982e-2, 2.7098e-3, 6.8172e-4, 1.7503e-4),
        1.8: (4.2904e-2, 1.0671e-2, 2.6469e-3, 6.8532e-4, 1.9801e-4),
    },
}
# Tables 3 and 6, from level 5.
_SHORT_STEPS = {
    "7.1": (1.2241e-2, 2.9678e-3, 7.2634e-4, 1.7908e-4, 4.8446e-5),
    "7.2": (1.2368e-2, 2.9933e-3, 7.3212e-4, 1.8039e-4, 4.8797e-5),
}
# Example 7.1 against the Fourier solution: (advection, steps, first level) and the errors.
_TRUE_ERRORS = {
    ("ellam", 50, 3): (3.4373e-1, 7.2876e-2, 1.1795e-2, 2.4971e-3, 6.0414e-4),
    ("galerkin", 50, 3): (6.1395e-1, 5.6691e-1, 5.5914e-1, 5.5725e-1, 5.5679e-1),
    # These need the Fourier integral itself. A series of period 8 adds the tails of the pulse's
    # images, which raises the last error by 2%.
    ("ellam", 500, 5): (1.1294e-2, 2.7156e-3, 6.5632e-4, 1.5642e-4, 4.0517e-5),
    ("ellam", 5, 4): (3.9627e-2, 9.7589e-3, 2.3459e-3),
}
_NAMES = {"ellam": "ELLAM", "galerkin": "backward Euler"}

_MEASURE = (
    "Errors are at t = 1 against ELLAM with h = 1/2048 and the same Δt, by Simpson's rule on the "
    "coarse cells. The paper names no rule; this one gives its leading digits, and overstates "
    "the L2 norm by up to 12%. "
)
_EXCESS = (
    "The printed ELLAM errors exceed ours by an amount that does not fall with h, at most 4e-6, "
    "1e-5 and 4e-5 for α = 1.2, 1.5 and 1.8; its cause is not known. Those below 2e-3, where it "
    "shows, are not reproduced and only inform."
)
_BACKWARD_EULER = {
    "7.1": "The printed backward Euler error at h = 2^-6 repeats the one at 2^-7. ",
    "7.2": "The printed backward Euler errors are reproduced only against the reference of "
    "Example 7.1, which has d = 1e-4, so those rows use it. ",
}
_OWN_REFERENCE = (
    "At Δt = 1/5000 backward Euler is compared with itself on the fine mesh, which hides its "
    "time error: its true error is 1.1e-2. "
)


def example(name: str, order: float, level: int, comm: MPI.Comm) -> tuple[Diffusion, StablePulse]:
    """Example "7.1" or "7.2" with h = 2^−level, and its solution on the whole line."""
    pulse = StablePulse(0.0125, order, 1e-4 / kernel_constant(order), DIFFUSIVITY[name], (1.0,))
    model = Diffusion(
        make_mesh("interval", 3 * 2**level, bounds=[(-1, 2)], comm=comm),
        diffusivity=pulse.diffusivity,
        velocity=pulse.velocity,
        fractional_laplacian=FractionalLaplacian(order, pulse.weight),
        initial="exp(-x**2 / 0.025) / sqrt(0.025 * pi)",
    )
    return model, pulse


class _Runs:
    """The examples' solutions at t = 1, each computed once, and their errors."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.values = cache(self._solve)

    def _solve(self, name: str, order: float, advection: str, steps: int, level: int) -> Array:
        model, _ = example(name, order, level, self._comm)
        method = Method(advection=advection, tracking="euler")
        u = solve(model, TimeGrid.uniform(1.0, steps), method=method).u
        lattice = find_lattice(model.domain, u.function_space, "the example")
        return lattice.gather(u.x.array[: len(lattice.points)])

    def ellam_rows(
        self, name: str, order: float, steps: int, first: int, printed: Sequence[float]
    ) -> Iterator[Row]:
        """The errors from level `first` on, and the last rate."""
        reference, errors = self.values(name, order, "ellam", steps, REFERENCE_LEVEL), []
        for level, published in enumerate(printed, first):
            errors.append(_simpson(self.values(name, order, "ellam", steps, level), reference))
            yield Row(
                label=f"ELLAM, α = {order}, h = 2^-{level}",
                ours=errors[-1],
                published=published,
                against="published" if published > 2e-3 else None,
                tolerance=3e-3 if published > 1e-2 else 1.5e-2,
            )
        yield Row(
            label=f"ELLAM, α = {order}, last rate",
            ours=math.log2(errors[-2] / errors[-1]),
            published=round(math.log2(printed[-2] / printed[-1]), 2),
            theory=2.0,
            against="theory",
            tolerance=0.03,
        )

    def true_error(self, advection: str, steps: int, level: int) -> float:
        """The L2 error of Example 7.1 against the Fourier solution."""
        values = self.values("7.1", 1.5, advection, steps, level)
        nodes, h = np.linspace(-1, 2, len(values)), 2.0**-level
        points, weights = np.polynomial.legendre.leggauss(5)
        x = nodes[:-1, None] + h * (points + 1) / 2
        pulse = StablePulse(0.0125, 1.5, 1e-4 / kernel_constant(1.5), 1e-4, (1.0,))
        return math.sqrt(
            np.sum((np.interp(x, nodes, values) - pulse(x[None], 1.0)) ** 2 @ weights) * h / 2
        )


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Tables 1 to 6, then exact solutions. The quick set leaves out the runs of 5000 steps."""
    runs = _Runs(comm)
    for name, number in (("7.1", 1), ("7.2", 4)):
        yield _comparison(runs, name, number, full)
        rows = [
            row
            for order, printed in _RATES[name].items()
            for row in runs.ellam_rows(name, order, 5, 4, printed)
        ]
        title = f"Table {number + 1}: Example {name}, rates in space at Δt = 1/5"
        yield Table(title, tuple(rows), "Measured as in Table 1.")
        title = f"Table {number + 2}: Example {name}, errors at Δt = 1/500"
        rows = list(runs.ellam_rows(name, 1.5, 500, 5, _SHORT_STEPS[name]))
        yield Table(title, tuple(rows), "Measured as in Table 1.")
    yield _true_errors(runs, full)
    yield from convergence_tables(full, comm)


def _comparison(runs: _Runs, name: str, number: int, full: bool) -> Table:
    ellam, euler, short_steps = _COMPARISONS[name]
    rows = list(runs.ellam_rows(name, 1.5, 50, 3, ellam))
    reference = runs.values("7.1", 1.5, "ellam", 50, REFERENCE_LEVEL)
    for level, published in enumerate(euler, 3):
        ours = _simpson(runs.values(name, 1.5, "galerkin", 50, level), reference)
        rows.append(Row(label=f"backward Euler, h = 2^-{level}", ours=ours, published=published))
    note = _MEASURE + _EXCESS + " " if number == 1 else "Measured as in Table 1. "
    note += _BACKWARD_EULER[name]
    if full:
        ours = _simpson(
            *(runs.values(name, 1.5, "galerkin", 5000, k) for k in (7, REFERENCE_LEVEL))
        )
        label = "backward Euler, h = 2^-7, Δt = 1/5000"
        rows.append(Row(label=label, ours=ours, published=short_steps, against=None))
        note += _OWN_REFERENCE
    title = f"Table {number}: Example {name}, ELLAM and backward Euler at Δt = 1/50"
    return Table(title, tuple(rows), note.strip())


def _true_errors(runs: _Runs, full: bool) -> Table:
    cases = [
        (advection, steps, level, value, 1e-4)
        for (advection, steps, first), values in _TRUE_ERRORS.items()
        for level, value in enumerate(values, first)
    ]
    if full:
        # Known to two digits.
        cases.append(("galerkin", 5000, 7, 1.1e-2, 0.05))
    rows = [
        Row(
            label=f"{_NAMES[advection]}, Δt = 1/{steps}, h = 2^-{level}",
            ours=runs.true_error(advection, steps, level),
            independent=value,
            against="independent",
            tolerance=tolerance,
        )
        for advection, steps, level, value, tolerance in cases
    ]
    note = "L2 errors at t = 1 and α = 1.5 against the solution on the whole line."
    return Table("Example 7.1 against its Fourier solution", tuple(rows), note)


def _simpson(coarse: Array, fine: Array) -> float:
    cells = len(coarse) - 1
    linear = np.interp(np.arange(2 * cells + 1) / 2, np.arange(cells + 1), coarse)
    squares = (linear - fine[:: (len(fine) - 1) // (2 * cells)]) ** 2
    return math.sqrt(np.sum(squares[:-1:2] + 4 * squares[1::2] + squares[2::2]) / 6 * 3 / cells)
