"""Caputo-Hadamard diffusion (Fractal and Fractional, 2022): Tests 1 to 4, finding the order.

    u_t + D^α u − Δu = f on (0, 1)^d × (1, 2],   u = (log t)^{2−α*} Π sin 2πx_i

The source is built from the true order α* and held fixed. The data are the inner nodes' values
at t = 2, and the method is the paper's: Levenberg-Marquardt with the Armijo rule.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.inverse.fit import FitWarning, fit
from fracdolfinx.inverse.forward import Forward
from fracdolfinx.inverse.measurements import Measurements
from fracdolfinx.inverse.result import Fit
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.boundaries import Dirichlet
from fracdolfinx.temporal.derivatives import Hadamard
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.tables import Row, Table

_ORDERS, _STARTS = (0.3, 0.6, 0.9), (0.2, 0.5, 0.8)
_NOISY_ORDER, _PERCENTS = 0.75, (0.01, 0.1, 1.0)
_LOST = "The text of the paper that was available has lost its tables: nothing printed is compared."
_ONE_MODE = "The independent values come from the scalar recurrence that this one mode obeys."


@dataclass(frozen=True)
class _Test:
    """N = `size` steps and as many linear or bilinear cells along each axis."""

    dim: int
    size: int
    order: float
    comm: MPI.Comm
    coefficients: str = "nodal"

    @cached_property
    def _setting(self) -> tuple[Diffusion, TimeGrid, Method]:
        shape = "*".join(f"sin(2*pi*{axis})" for axis in "xy"[: self.dim])
        rate = "p*log(t)^(p - 1)/t + gamma(p + 1)/gamma(2*p - 1)*log(t)^(2*p - 2)"
        model = Diffusion(
            make_mesh(
                ("interval", "square")[self.dim - 1], self.size, cell="tensor", comm=self.comm
            ),
            memory=Hadamard("alpha"),
            source=f"({rate} + {4 * self.dim}*pi^2*log(t)^p) * {shape}",
            boundary={"all": Dirichlet(0.0)},
            parameters={"alpha": self.order, "p": 2 - self.order},
        )
        grid = TimeGrid.uniform(2.0, self.size, start=1.0)
        return model, grid, Method(coefficients=self.coefficients)

    @cached_property
    def exact(self) -> Measurements:
        """The exact solution at the end."""
        x = np.array(list(product(np.arange(1, self.size) / self.size, repeat=self.dim)))
        return Measurements(x, np.array(2.0), math.log(2) ** (2 - self.order) * _mode(x))

    @cached_property
    def computed(self) -> Measurements:
        """The discrete solution at the end."""
        forward = Forward(*self._setting, self.exact, {"alpha": self.order})
        return replace(self.exact, value=forward(np.array([self.order])))

    def identify(self, data: Measurements, start: float = 0.5) -> Fit:
        """The fit of α."""
        model, grid, method = self._setting
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return fit(
                model,
                grid,
                data,
                {"alpha": (0.0, 1.0)},
                start={"alpha": start},
                method=method,
                optimiser="levenberg-marquardt",
                check_grid=False,
                check_mesh=False,
            )

    def _amplitude(self, alpha: float) -> float:
        """a_N, where the discrete solution is a_n times the mode: L1 in log t, summed directly."""
        count, p, angle = self.size, 2 - self.order, 2 * math.pi / self.size
        stiffening = 6 * (1 - math.cos(angle)) / (angle**2 * (2 + math.cos(angle)))
        laplacian = 4 * math.pi**2 * self.dim
        # The L2 projection of a sine is larger than its interpolant by the same factor per axis.
        load = stiffening**self.dim if self.coefficients == "quadrature" else 1.0
        t = 1 + np.arange(count + 1) / count
        s, a = np.log(t), np.zeros(count + 1)
        for n in range(1, count + 1):
            source = p * s[n] ** (p - 1) / t[n] + laplacian * s[n] ** p
            source += math.gamma(p + 1) / math.gamma(2 * p - 1) * s[n] ** (2 * p - 2)
            weights = -np.diff((s[n] - s[: n + 1]) ** (1 - alpha)) / np.diff(s[: n + 1])
            weights /= math.gamma(2 - alpha)
            inertia, past = count + weights[-1], weights[:-1] @ np.diff(a[:n])
            a[n] = (load * source - past + inertia * a[n - 1]) / (inertia + laplacian * stiffening)
        return a[-1]

    def independent(self, data: Measurements) -> float:
        """The order whose amplitude is nearest to the data's."""
        from scipy.optimize import minimize_scalar

        mode = _mode(data.x)
        wanted = data.value @ mode / (mode @ mode)
        return minimize_scalar(
            lambda alpha: (self._amplitude(alpha) - wanted) ** 2,
            bounds=(0, 1),
            options={"xatol": 1e-9},
        ).x


def _mode(x: Array) -> Array:
    return np.sin(2 * np.pi * x).prod(axis=1)


def _found(result: Fit) -> float:
    return result.values["alpha"] if result.converged else math.nan


def _recovery(dim: int, size: int, comm: MPI.Comm) -> Table:
    rows = []
    for test in (_Test(dim, size, order, comm) for order in _ORDERS):
        for start in _STARTS:
            result = test.identify(test.computed, start)
            label = f"α from {start}, {result.iterations} iterations"
            ours, order = _found(result), test.order
            rows.append(Row(label=label, ours=ours, theory=order, against="theory", tolerance=1e-6))
    title = f"Test {2 * dim - 1}, {dim}D: data from the same discretisation, N = M = {size}"
    return Table(title, tuple(rows), _LOST)


def _refinement(dim: int, sizes: tuple[int, ...], coefficients: str, comm: MPI.Comm) -> Table:
    rows = []
    for order, size in product(_ORDERS, sizes):
        test = _Test(dim, size, order, comm, coefficients)
        rows.append(
            Row(
                label=f"α − α* for α* = {order}, N = M = {size}",
                ours=_found(test.identify(test.exact)) - order,
                independent=test.independent(test.exact) - order,
                against="independent",
                tolerance=1e-2,
            )
        )
    title = f"Test {2 * dim - 1}, {dim}D: data from the exact solution, {coefficients} source"
    note = "The order hardly moves u here, so it takes up the grid's error many times magnified."
    if (dim, coefficients) == (2, "quadrature"):
        note += " For α* = 0.9 no order reaches the data; the nearest is where u turns back."
    return Table(title, tuple(rows), f"{note} {_ONE_MODE}")


def _noise(dim: int, size: int, comm: MPI.Comm) -> Table:
    test, rows = _Test(dim, size, _NOISY_ORDER, comm), []
    draws = np.random.default_rng(2022).standard_normal(len(test.exact))
    for (name, clean), percent in product(
        {"same discretisation": test.computed, "exact solution": test.exact}.items(), _PERCENTS
    ):
        data = replace(clean, value=clean.value * (1 + percent / 100 * draws))
        result = test.identify(data)
        rows.append(
            Row(
                label=f"{name}, {percent:g}% noise, standard error {result.stderr['alpha']:.1e}",
                ours=_found(result),
                theory=_NOISY_ORDER,
                independent=test.independent(data),
                against="independent",
            )
        )
    note = f"Each value is multiplied by 1 + ε% randn, with one seeded draw for all ε. {_ONE_MODE}"
    return Table(f"Test {2 * dim}, {dim}D: α from noisy data, N = M = {size}", tuple(rows), note)


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Tests 1 to 4. The paper has N = M = 100; the quick set is coarser in 2D."""
    levels = {1: (50, 100, 200, 400), 2: (32, 64, 100)} if full else {1: (50, 100), 2: (32, 48)}
    for dim, sizes in levels.items():
        yield _recovery(dim, 100 if full or dim == 1 else 16, comm)
        for coefficients in ("nodal", "quadrature") if full else ("nodal",):
            yield _refinement(dim, sizes, coefficients, comm)
        yield _noise(dim, 100 if full or dim == 1 else 32, comm)
