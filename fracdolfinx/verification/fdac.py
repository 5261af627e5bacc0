"""Jia, Wang, Zheng (2023): space-time variable order and fast divide and conquer."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.models.method import Method
from fracdolfinx.operators.boundaries import Dirichlet
from fracdolfinx.temporal.derivatives import Caputo
from fracdolfinx.temporal.grid import TimeGrid
from fracdolfinx.verification.convergence import converge
from fracdolfinx.verification.tables import Row, Table, series

_METHOD = Method(history="fdac", coefficients="quadrature")
_STEPS = (16, 32, 64, 128, 256)
_WALLS = {"all": Dirichlet(0.0)}

_PRINTED_1 = {
    0.1: (7.9540e-3, 4.5895e-3, 2.4406e-3, 1.2462e-3, 6.1467e-4),
    0.5: (5.2271e-3, 3.0232e-3, 1.7142e-3, 9.2288e-4, 4.7149e-4),
    0.9: (2.5275e-3, 1.5021e-3, 8.8278e-4, 4.9364e-4, 2.6501e-4),
}
_PRINTED_2 = (1.0287e-2, 4.4424e-3, 1.9469e-3, 8.7313e-4, 4.1425e-4)
_PRINTED_4 = (1.5131e-2, 7.3551e-3, 3.5693e-3, 1.7240e-3, 8.2262e-4)
_PRINTED_6 = (4.8342e-3, 2.3533e-3, 1.1476e-3, 5.6092e-4, 2.7660e-4)
_INDEPENDENT_2 = (2.4978e-2, 1.2200e-2, 5.9787e-3, 2.9404e-3, 1.4511e-3)
_INDEPENDENT_4 = (5.1595e-3, 2.4610e-3, 1.1575e-3, 5.3205e-4)
_INDEPENDENT_6 = {
    1: (4.7613e-3, 2.2819e-3, 1.0794e-3, 4.9967e-4),
    2: (4.8459e-3, 2.3644e-3, 1.1577e-3, 5.6905e-4),
}


def tables(full: bool, comm: MPI.Comm) -> Iterator[Table]:
    """Tables 1, 2, 4 and 6, by the paper's algorithm. The quick set stops early in 2D."""
    yield _singular(comm)
    yield _smooth(comm)
    steps = _STEPS if full else _STEPS[:3]
    yield _piecewise(steps, full, comm)
    yield _general(steps, comm)


def _errors(model: Diffusion, steps: tuple[int, ...], reference: int | None = None) -> list[float]:
    study = converge(
        model, lambda n: TimeGrid.uniform(1.0, n), steps, method=_METHOD, reference=reference
    )
    return study.error_l2_max.tolist()


def _singular(comm: MPI.Comm) -> Table:
    domain = make_mesh("interval", 256, comm=comm)
    rows: list[Row] = []
    for peak, printed in _PRINTED_1.items():
        memory = Caputo(f"{peak} * (x + 1)/2 * cos(pi*t/2)", weight="10 + x*t")
        model = Diffusion(domain, memory=memory, diffusivity=0.01, source=1.0, boundary=_WALLS)
        errors = _errors(model, _STEPS, reference=4096)
        rows += series(f"γ₀ = {peak}", _STEPS, errors, printed, (), "published", 5e-4)
    return Table(
        "Table 1: singular solutions in 1D, h = 1/256, against a run of 4096 steps",
        tuple(rows),
        "Reproduced with u₀ = 0, which the paper does not print.",
    )


def _smooth(comm: MPI.Comm) -> Table:
    memory = Caputo("0.5 + 0.25*t*sin(2*pi*x)", weight="10 + x*t")
    model = Diffusion(
        make_mesh("interval", 64, comm=comm),
        memory=memory,
        diffusivity=0.01,
        exact="t^2 * sin(pi*x)",
        source="manufactured",
        boundary=_WALLS,
    )
    rows = series("κ = 10 + xt", _STEPS, _errors(model, _STEPS), _PRINTED_2, (), "published", 0.03)
    errors = _errors(replace(model, memory=replace(memory, weight="1 + x*t/2")), _STEPS)
    rows += series("κ = 1 + xt/2", _STEPS, errors, _PRINTED_2, _INDEPENDENT_2, "independent", 1e-3)
    return Table(
        "Table 2: a smooth solution in 1D, h = 1/64",
        tuple(rows),
        "Not reproduced with the printed κ = 1 + xt/2. The κ = 10 + xt of the paper's "
        "preceding example gives the printed errors to 3%.",
    )


def _plane(order: str, cells: int, degree: int, comm: MPI.Comm) -> Diffusion:
    return Diffusion(
        make_mesh("square", cells, comm=comm),
        memory=Caputo(order, weight="1 + 0.5*x*y*t"),
        diffusivity=0.01,
        exact="(t^2 + 1) * x*sin(pi*x) * y*sin(pi*y)",
        source="manufactured",
        boundary=_WALLS,
        degree=degree,
    )


def _piecewise(steps: tuple[int, ...], full: bool, comm: MPI.Comm) -> Table:
    order = "where(x <= 0.5, where(y <= 0.5, 0.55, 0.45), where(y <= 0.5, 0.45, 0.75))"
    errors = _errors(_plane(order, 64, 1, comm), steps)
    rows = series("P1, h = 1/64", steps, errors, _PRINTED_4, _INDEPENDENT_4, "independent", 1e-3)
    if full:
        other = replace(_plane(order, 32, 3, comm), exact="(t^2 + 1) * sin(2*pi*x) * sin(2*pi*y)")
        rows += series("other u, P3", steps, _errors(other, steps), _PRINTED_4, (), None, 0.0)
    return Table(
        "Table 4: a piecewise constant order in 2D",
        tuple(rows),
        "Not reproduced: the printed errors are three times ours and the independent program's, "
        "at the same rate. They may belong to another solution: u = (t² + 1) sin 2πx sin 2πy "
        "gives each of them to within 6e-5, an offset such as a spatial error would leave.",
    )


def _general(steps: tuple[int, ...], comm: MPI.Comm) -> Table:
    rows: list[Row] = []
    for degree, cells in ((1, 64), (2, 32)):
        model = _plane("0.5 + 0.25*t*sin(2*pi*x)*sin(2*pi*y)", cells, degree, comm)
        values = (steps, _errors(model, steps), _PRINTED_6, _INDEPENDENT_6[degree])
        rows += series(f"P{degree}, h = 1/{cells}", *values, "independent", 1e-3)
    return Table(
        "Table 6: an order γ(x, y, t) in 2D",
        tuple(rows),
        "The printed errors hold almost no spatial error. P2 gives them to 1.5% up to N = 128. "
        "With P1 at the printed h = 1/64 the spatial error shows as N grows.",
    )
