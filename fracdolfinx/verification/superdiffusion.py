"""Convergence of the fractional Laplacian and ELLAM to exact solutions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import special

from fracdolfinx.core.arrays import Array
from fracdolfinx.fem.space import Space
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.shapes import DIMENSIONS, make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.operators.laplacian.term import FractionalLaplacian
from fracdolfinx.operators.projection import ErrorNorm
from fracdolfinx.steppers.solve import solve
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.stable_pulse import StablePulse
from fracdolfinx.verification.tables import Row, Table

_END = 0.5


def centred_box(dim: int, cells: int, comm: MPI.Comm) -> Domain:
    """(−1, 1)^dim with `cells` cells along each axis."""
    shape = list(DIMENSIONS)[dim - 1]
    return make_mesh(shape, cells, bounds=[(-1, 1)] * dim, cell="tensor", comm=comm)


def gaussian_laplacian(squares: Array, width: float, order: float, dim: int) -> Array:
    """(−Δ)^{α/2} exp(−r²/w²) = (2/w)^α Γ(a)/Γ(d/2) ₁F₁(a; d/2; −r²/w²), with a = (d + α)/2."""
    a = (dim + order) / 2
    factor = (2 / width) ** order * math.gamma(a) / math.gamma(dim / 2)
    return factor * special.hyp1f1(a, dim / 2, -squares / width**2)


def pulse_model(domain: Domain) -> Diffusion:
    """A pulse in a uniform flow, with α = 1.3 and no Fickian diffusion."""
    pulse = StablePulse(0.015, 1.3, 0.002, velocity=(0.43, -0.29, 0.17)[: domain.dim])
    return Diffusion(
        domain,
        diffusivity=0.0,
        velocity=pulse.velocity,
        fractional_laplacian=FractionalLaplacian(pulse.order, pulse.weight),
        exact=pulse,
    )


def steady_model(domain: Domain, order: float) -> Diffusion:
    """(−Δ)^{α/2} u = 1 on (−1, 1): u = √π (1 − x²)^{α/2} / (2^α Γ(1 + α/2) Γ((1 + α)/2))."""
    return Diffusion(
        domain,
        storage=0.0,
        diffusivity=0.0,
        fractional_laplacian=FractionalLaplacian("a"),
        source=1.0,
        initial=0.0,
        exact="sqrt(pi) * abs(1 - x**2)**(a/2) / (2**a * gamma(1 + a/2) * gamma((1 + a)/2))",
        parameters={"a": order},
    )


def manufactured_model(domain: Domain) -> Diffusion:
    """u = (1 + t) exp(−16 r²) with α = 0.7, in a flow that compresses it and, in 2D, turns it."""
    dim, order, weight = domain.dim, 0.7, 0.1

    def velocity(x: Array, t: float) -> Array:
        if dim == 1:
            return (1 + t) * (0.3 - 0.5 * np.sin(2 * x[:1]))
        return np.array([0.3 - 0.5 * np.sin(2 * x[0]) - x[1], np.sin(x[0] + 0.3)])

    def source(x: Array, t: float) -> Array:
        squares = np.sum(x**2, axis=0)
        bump = np.exp(-16 * squares)
        divergence = -np.cos(2 * x[0]) * (1 + t if dim == 1 else 1)
        advection = (divergence - 32 * np.sum(velocity(x, t) * x[:dim], axis=0)) * bump
        return bump + (1 + t) * (advection + weight * gaussian_laplacian(squares, 0.25, order, dim))

    return Diffusion(
        domain,
        diffusivity=0.0,
        velocity=velocity,
        fractional_laplacian=FractionalLaplacian(order, weight),
        source=source,
        exact="(1 + t) * exp(-16 * (x**2 + y**2))",
    )


def convergence_tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """The Fourier, steady and manufactured solutions. The full set adds a mesh, and 3D."""

    def moving(build: Callable[[Domain], Diffusion], dim: int, cells: int) -> float:
        model = build(centred_box(dim, cells, comm))
        return _final_error(model, cells**2 // 128, "ellam")

    meshes = {1: (32, 64, 128), 2: (32, 64, 128) if full else (32, 64), 3: (32, 64) if full else ()}
    note = "ELLAM on (−1, 1)^d to t = 0.5, with Δt = 16 h² so that both errors fall as h²."
    rows = [
        row
        for dim, counts in meshes.items()
        for row in _rows(f"{dim}D", counts, [moving(pulse_model, dim, n) for n in counts], 2.0)
    ]
    yield Table("A Gaussian pulse against its Fourier solution, α = 1.3", tuple(rows), note)

    rows, counts = [], (256, 512, 1024)
    for order in (0.5, 1.0, 1.5):
        models = [steady_model(centred_box(1, n, comm), order) for n in counts]
        errors = [_final_error(model, 1, "galerkin") for model in models]
        rows += _rows(f"α = {order}", counts, errors, min(1.0, (1 + order) / 2))
    steady_note = (
        "The solution has the power α/2 of the distance to the boundary, which limits the rate on "
        "a uniform mesh to min(1, (1 + α)/2), with a logarithm at α = 1."
    )
    yield Table("The steady solution of (−Δ)^{α/2} u = 1", tuple(rows), steady_note)

    rows = []
    for dim in (1, 2):
        errors = [moving(manufactured_model, dim, n) for n in meshes[dim]]
        rows += _rows(f"{dim}D", meshes[dim], errors, 2.0)
    yield Table("A manufactured solution with a variable velocity, α = 0.7", tuple(rows), note)


def _final_error(model: Diffusion, steps: int, advection: str) -> float:
    # Without `exact` the run does not measure its error at every step.
    bare = replace(model, initial=model.exact, exact=None)
    u = solve(bare, TimeGrid.uniform(_END, steps), advection=advection).u
    norm = ErrorNorm(Space.of(model.domain, 1), model.quantities()["exact"])
    return norm(u, _END)


def _rows(case: str, counts: Sequence[int], errors: Sequence[float], rate: float) -> list[Row]:
    rows = [
        Row(label=f"{case}, {n} cells an axis", ours=error, against=None)
        for n, error in zip(counts, errors, strict=True)
    ]
    if rows:
        ours = math.log2(errors[-2] / errors[-1])
        label = f"{case}, last rate"
        rows.append(Row(label=label, ours=ours, theory=rate, against="theory", tolerance=0.08))
    return rows
