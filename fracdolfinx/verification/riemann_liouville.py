"""Zheng, Zeng, Wang: variable-order Riemann-Liouville diffusion on graded grids, on the cube."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fracdolfinx.coefficients.quantities import Quantity, Samples
from fracdolfinx.core.arrays import Array
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.manufactured import manufactured_source
from fracdolfinx.operators.boundaries import Dirichlet
from fracdolfinx.operators.projection import ErrorNorm
from fracdolfinx.steppers.solve import evolve, solve
from fracdolfinx.temporal.derivatives import RiemannLiouville
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.convergence import l2_norm, rates
from fracdolfinx.verification.tables import Row, Table, series

_STEPS = (8, 16, 32, 64)
# By table, then by α(0) and the kind of column: the printed values and the independent ones.
_TEMPORAL = {
    1: {
        (0.6, "uniform"): (
            (3.26e-2, 2.09e-2, 1.34e-2, 8.74e-3),
            (3.3676e-2, 2.4576e-2, 1.7826e-2, 1.2703e-2),
        ),
        (0.6, "graded"): (
            (3.54e-2, 1.87e-2, 9.60e-3, 4.85e-3),
            (3.5364e-2, 1.8698e-2, 9.6155e-3, 4.8439e-3),
        ),
        (1.0, "uniform"): (
            (1.00e-2, 4.90e-3, 2.41e-3, 1.20e-3),
            (1.0060e-2, 4.9532e-3, 2.4194e-3, 1.1833e-3),
        ),
    },
    2: {
        (0.8, "uniform"): (
            (1.37e-2, 7.98e-3, 4.65e-3, 2.72e-3),
            (1.4130e-2, 8.2826e-3, 5.1842e-3, 3.3813e-3),
        ),
        (0.8, "graded"): (
            (1.72e-2, 9.03e-3, 4.63e-3, 2.36e-3),
            (1.7132e-2, 8.9781e-3, 4.6335e-3, 2.3403e-3),
        ),
        (1.0, "uniform"): (
            (6.65e-3, 3.34e-3, 1.68e-3, 8.60e-4),
            (6.6588e-3, 3.3645e-3, 1.6752e-3, 8.3373e-4),
        ),
    },
}
_INDEPENDENT_AT_END = {
    0.6: (3.2580e-2, 2.0814e-2, 1.3400e-2, 8.6903e-3),
    0.8: (1.3649e-2, 7.9309e-3, 4.6030e-3, 2.6718e-3),
}
_FINAL_ALPHA = {1: 0.4, 2: 0.6}
_CELLS = (8, 16, 24, 32)
_SPATIAL = {
    1: ((1.60e-3, 3.97e-4, 1.76e-4, 9.89e-5), (2.01, 2.01, 2.00)),
    2: ((1.11e-3, 2.76e-4, 1.22e-4, 6.89e-5), (2.00, 2.00, 2.00)),
}


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Tables 1 and 2: u = t^{α(t)} sin 2πx sin 2πy sin 2πz, with a derivative of order 1 − α(t)."""
    cells = 16 if full else 8
    cube = make_mesh("cube", cells, cell="tensor", comm=comm)
    for number in _TEMPORAL:
        yield _temporal(number, cube, cells)
    for number in _SPATIAL if full else [1]:
        yield _spatial(number, _CELLS if full else _CELLS[:2], comm)


def _problem(domain: Domain, degree: int, first: float, last: float) -> tuple[Diffusion, Quantity]:
    """The model, and apart from it the exact solution, so that the solver measures nothing."""
    alpha = f"({last} + ({first} - {last}) * (1 - t - sin(2*pi*(1 - t))/(2*pi)))"
    model = Diffusion(
        domain,
        memory=RiemannLiouville(f"max(0, 1 - {alpha})"),
        diffusivity=0.001,
        exact=f"t^{alpha} * (sin(2*pi*x) * sin(2*pi*y) * sin(2*pi*z))",
        source="manufactured",
        boundary={"all": Dirichlet(0.0)},
        degree=degree,
    )
    source = manufactured_source(model, 0.0)
    return replace(model, source=source, exact=None), model.quantities()["exact"]


def _from_interpolant(model: Diffusion, exact: Quantity, grid: TimeGrid) -> Array:
    space = Space.of(model.domain, model.degree)
    nodal, states = Samples(exact, space.nodes), evolve(model, grid, coefficients="nodal")
    return np.array([l2_norm(space, state.u.x.array - nodal.at(state.t)) for state in states])


def _temporal(number: int, cube: Domain, cells: int) -> Table:
    rows: list[Row] = []
    # The spatial error falls like h⁴.
    tolerance = 1e-3 * max(1.0, (16 / cells) ** 4)
    for (first, kind), (printed, independent) in _TEMPORAL[number].items():
        problem = _problem(cube, 2, first, _FINAL_ALPHA[number])
        grading = 2 / first if kind == "graded" else 1.0
        runs = [_from_interpolant(*problem, TimeGrid.graded(1.0, n, grading)) for n in _STEPS]
        label, greatest = f"α(0) = {first:g}, {kind}", [errors.max() for errors in runs]
        if kind == "uniform" and first < 1:
            values = ([errors[-1] for errors in runs], printed, _INDEPENDENT_AT_END[first])
            rows += series(f"{label}, at t = 1", _STEPS, *values, "independent", tolerance)
        rows += series(label, _STEPS, greatest, printed, independent, "independent", tolerance)
    return Table(
        f"Table {number} in time: α(1) = {_FINAL_ALPHA[number]}, Q2, h = 1/{cells}, "
        "against the interpolant",
        tuple(rows),
        "The printed errors hold almost no spatial error, and are reproduced to about 3%. For "
        "α(0) < 1 on the uniform grid they are the errors at t = 1, not the greatest ones that "
        "the paper defines.",
    )


def _spatial(number: int, cells: tuple[int, ...], comm: MPI.Comm) -> Table:
    errors = []
    for count in cells:
        domain = make_mesh("cube", count, comm=comm)
        model, exact = _problem(domain, 1, 1.0, _FINAL_ALPHA[number])
        result = solve(model, TimeGrid.uniform(1.0, count**2), coefficients="nodal")
        errors.append(ErrorNorm(Space.of(domain, 1), exact)(result.u, 1.0))
    printed, printed_rates = _SPATIAL[number]
    rows = [
        Row(label=f"h = 1/{count}", ours=error, published=value, against=None)
        for count, error, value in zip(cells, errors, printed, strict=False)
    ]
    rows += [
        Row(label=f"rate to h = 1/{count}", ours=rate, published=value, tolerance=0.1)
        for count, rate, value in zip(
            cells[1:], rates(cells, errors)[1:], printed_rates, strict=False
        )
    ]
    return Table(
        f"Table {number} in space: α(0) = 1, P1, N = 1/h², at t = 1",
        tuple(rows),
        "Only the rate is reproduced. The printed errors are far too small for the L2 error of "
        "any P1 function on these meshes, so they must measure something else.",
    )
