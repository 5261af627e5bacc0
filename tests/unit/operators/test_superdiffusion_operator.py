import itertools
import math

from mpi4py import MPI

import basix.ufl
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import integrate, special

from fracdolfinx.core.errors import InputError
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.lattice import Lattice, find_lattice
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.operators.laplacian.entries import toeplitz_entries
from fracdolfinx.operators.laplacian.term import FractionalLaplacian
from fracdolfinx.operators.laplacian.toeplitz import ToeplitzStiffness
from fracdolfinx.verification.stable_pulse import StablePulse


def serial_lattice(cells, spacing):
    return Lattice(MPI.COMM_SELF, cells, spacing, np.arange(math.prod(n + 1 for n in cells)))


def convolved(cells, spacing, order, inner):
    lattice = serial_lattice(cells, spacing)
    image = ToeplitzStiffness(lattice, order).apply(lattice.owned_from_interior(inner))
    return lattice.gather(image)[lattice.interior]


def lattice_of(domain, degree=1):
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    return find_lattice(domain, space, "the fractional Laplacian"), space


def closed_form(order, k):
    with mpmath.workdps(90):
        a = mpmath.mpf(order) + mpmath.mpf(10) ** -30
        stencil = zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True)
        difference = sum(c * abs(mpmath.mpf(k + j)) ** (3 - a) for j, c in stencil)
        return float(difference / (2 * mpmath.gamma(4 - a) * mpmath.cos(mpmath.pi * a / 2)))


@pytest.mark.parametrize("order", [1e-9, 0.01, 0.5, 1 - 1e-9, 1.0, 1 + 1e-12, 1.5, 1.99])
def test_entries_on_a_line_match_the_closed_form_out_to_a_million(order):
    offsets = [0, 1, 2, 3, 4, 20, 127, 128, 129, 5000, 2**20]
    exact = [0.3 ** (1 - order) * closed_form(order, k) for k in offsets]
    entries = toeplitz_entries(order, [0.3], [2**20])
    np.testing.assert_allclose(entries[offsets], exact, rtol=1e-13)


@pytest.mark.parametrize("spacing", [(0.1, 0.25), (1.0, 0.02), (0.3, 0.1, 0.2)])
def test_entries_tend_to_the_mass_and_stiffness_stencils(spacing):
    dim = len(spacing)
    mass = [h * np.array([2 / 3, 1 / 6, 0, 0]) for h in spacing]
    second = [np.array([2, -1, 0, 0]) / h for h in spacing]

    def outer(factors):
        return math.prod(np.ix_(*factors))

    laplacian = sum(outer([*mass[:a], second[a], *mass[a + 1 :]]) for a in range(dim))
    for order, limit in [(1e-12, outer(mass)), (2 - 1e-12, laplacian)]:
        entries = toeplitz_entries(order, spacing, [3] * dim)
        np.testing.assert_allclose(entries, limit, atol=1e-10 * limit.max())


@pytest.mark.parametrize("order", [0.3, 1.0, 1.7])
@pytest.mark.parametrize("offset", [(4, 0), (3, 5), (900, 300), (4, 1, 3), (0, 0, 40)])
def test_entries_of_distant_hats_match_the_singular_kernel(order, offset):
    dim = len(offset)
    spacing = (0.1, 0.15, 0.12)[:dim]
    x, w = np.polynomial.legendre.leggauss(12)
    y = np.concatenate([(x + 1) / 2 + piece for piece in range(-2, 2)])
    spline = np.where(abs(y) < 1, 2 / 3 - y**2 + abs(y) ** 3 / 2, (2 - abs(y)) ** 3 / 6)
    squares = sum(np.ix_(*[(h * (k + y)) ** 2 for h, k in zip(spacing, offset, strict=True)]))
    weights = math.prod(np.ix_(*[h**2 * spline * np.tile(w, 4) / 2 for h in spacing]))
    constant = 2**order * math.gamma((dim + order) / 2) / math.gamma(-order / 2)
    exact = constant / math.pi ** (dim / 2) * np.sum(weights * squares ** (-(dim + order) / 2))
    assert toeplitz_entries(order, spacing, offset)[offset] == pytest.approx(exact, 1e-12, abs=0)


@pytest.mark.parametrize("order", [0.3, 1.0, 1.9])
def test_a_million_unknowns_give_the_exact_energy_of_a_gaussian(order):
    n, width = 2**20, 0.06
    u = np.exp(-((np.arange(1, n) / n - 0.5) ** 2) / (2 * width**2))
    image = convolved((n,), (1 / n,), order, u)
    assert u @ image == pytest.approx(width ** (1 - order) * math.gamma((1 + order) / 2), 1e-9)


@pytest.mark.parametrize("cells", [(2,), (13,), (131,), (7, 11), (2, 5), (4, 7, 3)])
def test_the_fft_product_is_the_dense_one(cells):
    spacing = (0.1, 0.3, 0.2)[: len(cells)]
    stiffness = ToeplitzStiffness(serial_lattice(cells, spacing), 1.3)
    entries = toeplitz_entries(1.3, spacing, cells)
    index = np.indices([n - 1 for n in cells]).reshape(len(cells), -1)
    dense = entries[tuple(abs(index[:, :, None] - index[:, None, :]))]
    u = np.random.default_rng(1).normal(size=[n - 1 for n in cells])
    np.testing.assert_allclose(
        convolved(cells, spacing, 1.3, u).ravel(), dense @ u.ravel(), atol=1e-13
    )
    assert stiffness.sine_eigenvalues.min() > 0


def quadrilaterals(points, cells):
    if MPI.COMM_WORLD.rank:
        points, cells = np.empty((0, 2)), np.empty((0, 4))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    cells, points = np.array(cells, dtype=np.int64), np.array(points, dtype=np.float64)
    return Domain(mesh.create_mesh(MPI.COMM_WORLD, cells, element, points))


def grid(xs, ys):
    number = np.arange(len(xs) * len(ys)).reshape(len(xs), len(ys))
    corners = [number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]]
    return np.array(list(itertools.product(xs, ys))), np.stack(corners, axis=-1).reshape(-1, 4)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_shuffled_box_far_from_the_origin_is_recognised():
    xs, ys = 5e5 + 0.1 * np.arange(6), 4e6 + 0.7 * np.arange(4)
    points, cells = grid(xs, ys)
    rng = np.random.default_rng(2)
    order = rng.permutation(len(points))
    cells[::2] = cells[::2][:, [1, 3, 0, 2]]
    lattice, space = lattice_of(quadrilaterals(points[order], np.argsort(order)[cells]))
    assert lattice.cells == (5, 3)
    assert lattice.spacing == pytest.approx((0.1, 0.7))
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    for axis, expected in enumerate(np.meshgrid(xs, ys, indexing="ij")):
        np.testing.assert_allclose(lattice.gather(x[:, axis]), expected, rtol=1e-15)
        np.testing.assert_allclose(lattice.owned(expected), x[:, axis], rtol=1e-15)
    assert MPI.COMM_WORLD.allreduce(len(lattice.boundary)) == 16


@pytest.mark.parallel
def test_other_meshes_are_refused_with_the_reason():
    points, cells = grid(range(4), range(4))
    slit = cells.copy()
    slit[0, 0:2] = 0, 16
    cases = {
        "cell type is triangle": make_mesh("square", 4),
        r"node at \(1.2, ": quadrilaterals(*grid([0, 1.2, 2, 3], range(4))),
        "do not fill": quadrilaterals(points, np.delete(cells, 4, axis=0)),
        "do not share": quadrilaterals(np.vstack([points, points[4]]), slit),
        "(off the evenly spaced|not all the same box)": quadrilaterals(
            points @ [[1, 0], [1, 1]], cells
        ),
        "single cell": make_mesh("square", [4, 1], cell="tensor"),
    }
    for reason, domain in cases.items():
        with pytest.raises(InputError, match=f"uniform box .*{reason}"):
            lattice_of(domain)
    with pytest.raises(InputError, match="the degree is 2"):
        lattice_of(make_mesh("interval", 4), degree=2)


@pytest.mark.parametrize(
    ("order", "weight", "message"),
    [
        (0, 1, "use reaction"),
        (2, 1, "use diffusivity"),
        (2.5, 1, "between 0 and 2"),
        (math.nan, 1, "finite"),
        (True, 1, "must be a number"),
        (1.5, -1, "weight is -1"),
    ],
)
def test_a_bad_description_is_refused(order, weight, message):
    with pytest.raises(InputError, match=message):
        FractionalLaplacian(order, weight)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_fourier_solution_is_gaussian_without_jumps(dim):
    x = np.random.default_rng(3).uniform(-1, 1, (3, 4000))
    pulse = StablePulse(0.01, 1.5, 0.0, 0.02, (0.3, 0.2, 0.1)[:dim])
    squares = sum((x[a] - v * 0.5) ** 2 for a, v in enumerate(pulse.velocity))
    exact = np.exp(-squares / 0.06) / (0.06 * math.pi) ** (dim / 2)
    np.testing.assert_allclose(pulse(x, 0.5), exact, atol=1e-11 * exact.max())


def test_the_fourier_solution_of_order_one_is_the_voigt_profile():
    x = np.linspace(-3, 3, 41)
    pulse = StablePulse(0.0125, 1.0, 0.2)
    exact = special.voigt_profile(x, math.sqrt(0.0125), 0.1)
    np.testing.assert_allclose(pulse(x[None], 0.5), exact, atol=1e-13)
    plane = StablePulse(0.0125, 1.0, 0.2, velocity=(0, 0))
    y = np.linspace(-30, 30, 4001)
    across = integrate.trapezoid(plane(np.array([0 * y, y]), 0.5), y)
    assert across == pytest.approx(exact[20], rel=2e-5)
