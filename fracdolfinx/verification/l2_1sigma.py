"""Huang, Zhang, Zheng (2024): L2-1σ with relaxed superconvergence points."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.coefficients.parser import parse
from fracdolfinx.core.arrays import Array
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.boundaries import Dirichlet
from fracdolfinx.schemes.l2_1sigma import L21Sigma
from fracdolfinx.schemes.memory import Memory
from fracdolfinx.schemes.plan import MemoryPlan
from fracdolfinx.steppers.solve import solve
from fracdolfinx.temporal.derivatives import Caputo
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification import l2_1sigma_values as values
from fracdolfinx.verification.tables import Row, Table, series

_STEPS = (16, 32, 64)
_BLEND = "last + (first - last) * (1 - t - sin(2*pi*(1 - t))/(2*pi))"
_DECAY = "first * exp(-t)"
_WALLS = {"all": Dirichlet(0.0)}
# One unit in the fifth digit of 1.0000.
_FIVE_DIGITS = 1e-4

_DISCRETE = (
    "Reproduced when the source is built with the scheme's own difference formula in place of "
    "the Caputo derivative of u. That removes the formula's truncation error from the table. "
    "The paper does not say that it does this."
)
_NOT_AS_PRINTED = (
    "The source is built as for Table 1. The numbers do not belong to Example 7.3, but to "
    "u = (1 + t^α₀) sin πx sin πy, K = I and α = α₀ exp(−t)."
)
_SUBDIFFUSION = {
    1: (_BLEND, _DISCRETE + " Example 7.2 omits α(1); it is 0.9."),
    2: (_BLEND, "The source is that of Table 1."),
    3: (_DECAY, _NOT_AS_PRINTED + " The columns for a₁ and a₂ are not recomputed."),
    4: (_DECAY, _NOT_AS_PRINTED),
}


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Tables 1 to 6. The quick set takes the coarsest grids, and Q3 for the finest meshes."""
    steps = _STEPS if full else _STEPS[:1]
    square = make_mesh("square", 16, cell="tensor", comm=comm)
    for number in _SUBDIFFUSION:
        yield _as_published(number, square, steps)
    yield _with_true_source(square, steps)
    if full:
        fine = make_mesh("square", 256, comm=comm)
        yield _mobile_immobile_in_time(1, fine, 1, "P1, h = 1/256", "quadrature")
        yield _mobile_immobile_in_time(2, fine, 2, "P2, h = 1/256", "auto")
    else:
        fine = make_mesh("square", 40, cell="tensor", comm=comm)
        yield _mobile_immobile_in_time(2, fine, 3, "Q3, h = 1/40", "auto")
    for degree in (1, 2):
        yield _mobile_immobile_in_space(degree, (8, 16, 32, 64) if full else (8, 16), comm)


def _error(model: Diffusion, grid: TimeGrid, point: str | float, treatment: str = "auto") -> float:
    method = Method(scheme="l2-1sigma", superconvergence=point, coefficients=treatment)
    return float(np.asarray(solve(model, grid, method=method).errors).max())


def _subdiffusion(domain: Domain, order: str, first: float) -> Diffusion:
    return Diffusion(
        domain,
        memory=Caputo(order),
        storage=0,
        exact="(1 + t^first) * (sin(pi*x) * sin(pi*y))",
        source="manufactured",
        boundary=_WALLS,
        degree=3,
        parameters={"first": first, "last": 0.9},
    )


def _discrete_source(model: Diffusion, grid: TimeGrid, point: str | float) -> Callable[..., Any]:
    """(D_τ g + 2π² g) sin πx sin πy for g = 1 + t^α₀, with D_τ the L2-1σ formula."""
    power = model.parameters["first"]
    order = parse("order", model.terms[0].order, model.parameters).bind(np.empty((3, 0)))
    memory = Memory(MemoryPlan(model.terms, grid, L21Sigma(), "direct"), np.ones(1))
    times, amplitudes = [], []
    for n, increment in enumerate(np.diff(grid.points**power)[:, None], start=1):
        step = grid.step(n)
        offset = L21Sigma().offset(step, order, point)
        times.append(t := step.t - offset * step.width)
        memory.begin(step, offset)
        weight, history = memory.derivative(0, float(order(t)))
        amplitudes.append((weight * increment + history).item() + 2 * math.pi**2 * (1 + t**power))
        memory.accept(increment)

    def source(x: Array, t: float) -> Array:
        return np.interp(t, times, amplitudes) * np.sin(math.pi * x[0]) * np.sin(math.pi * x[1])

    return source


def _point_name(point: str | float) -> str:
    return "root" if point == "root" else f"a = {point:g}"


def _as_published(number: int, square: Domain, steps: tuple[int, ...]) -> Table:
    order, note = _SUBDIFFUSION[number]
    rows: list[Row] = []
    for (first, grading, point), printed in values.SUBDIFFUSION[number].items():
        model, errors = _subdiffusion(square, order, first), []
        for count in steps:
            grid = TimeGrid.graded(1.0, count, grading)
            source = _discrete_source(model, grid, point)
            with warnings.catch_warnings():
                # This source is meant only at the times at which the scheme takes it.
                warnings.filterwarnings("ignore", "the data have a pulse")
                errors.append(_error(replace(model, source=source), grid, point))
        label = f"α₀ = {first}, r = {grading}, {_point_name(point)}"
        rows += series(label, steps, errors, printed, (), "published", 1e-3)
    return Table(f"Table {number}: subdiffusion, discrete source, Q3, h = 1/16", tuple(rows), note)


def _with_true_source(square: Domain, steps: tuple[int, ...]) -> Table:
    rows: list[Row] = []
    for (first, grading), independent in values.INDEPENDENT_2.items():
        model = _subdiffusion(square, _BLEND, first)
        errors = [_error(model, TimeGrid.graded(1.0, n, grading), 0.5) for n in steps]
        printed = values.SUBDIFFUSION[2][first, grading, 0.5]
        label = f"α₀ = {first}, r = {grading}"
        rows += series(label, steps, errors, printed, independent, "independent", 1e-3)
    return Table(
        "Table 2: subdiffusion, true source, Q3, h = 1/16",
        tuple(rows),
        "The problem as the paper states it. The printed errors are then met, to 2.2%, only where "
        "r α₀ > 2. Elsewhere they lack the formula's truncation error near the start.",
    )


def _mobile_immobile(domain: Domain, degree: int, first: float, last: float) -> Diffusion:
    return Diffusion(
        domain,
        memory=Caputo(f"max(0, {_BLEND})"),
        diffusivity=0.001,
        exact="t^(3 - first) * (sin(2*pi*x) * sin(2*pi*y))",
        source="manufactured",
        boundary=_WALLS,
        degree=degree,
        parameters={"first": first, "last": last},
    )


def _mobile_immobile_in_time(
    p: int, domain: Domain, degree: int, space: str, treatment: str
) -> Table:
    model, steps = _mobile_immobile(domain, degree, 0.0, 0.7), (8, 16, 32)
    rows: list[Row] = []
    for point, printed in values.PRINTED_5[p].items():
        errors = [_error(model, TimeGrid.uniform(1.0, n), point, treatment) for n in steps]
        rows += series(_point_name(point), steps, errors, printed, (), "published", _FIVE_DIGITS)
    return Table(f"Table 5, p = {p}: mobile-immobile, true source, {space}", tuple(rows))


def _mobile_immobile_in_space(degree: int, cells: tuple[int, ...], comm: MPI.Comm) -> Table:
    errors = []
    for count in cells:
        model = _mobile_immobile(make_mesh("square", count, comm=comm), degree, 0.4, 0.6)
        errors.append(_error(model, TimeGrid.uniform(1.0, 512), 0.5, "quadrature"))
    rows = [
        Row(label=f"h = 1/{count}", ours=error, published=printed, tolerance=1e-3)
        for count, error, printed in zip(cells, errors, values.PRINTED_6[degree], strict=False)
    ]
    return Table(f"Table 6, p = {degree}: mobile-immobile, true source, N = 512", tuple(rows))
