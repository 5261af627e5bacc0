import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import fracdolfinx as fd
from fracdolfinx.mesh.lattice import find_lattice
from fracdolfinx.operators.laplacian.entries import toeplitz_entries
from fracdolfinx.verification.superdiffusion import (
    centred_box,
    gaussian_laplacian,
    manufactured_model,
    steady_model,
)

ZERO = {"all": fd.Dirichlet(0.0)}
PULSE = "exp(-60 * (x**2 + y**2 + z**2))"


def plume(cells=64, dim=1, comm=MPI.COMM_WORLD, **changes):
    model = fd.Diffusion(
        centred_box(dim, cells, comm),
        diffusivity=1e-3,
        velocity=[0.4, -0.2, 0.1][:dim],
        fractional_laplacian=fd.FractionalLaplacian(1.4, 0.02),
        initial=PULSE,
    )
    return replace(model, **changes)


def final(model, steps=5, end=0.5, **method):
    u = fd.solve(model, fd.TimeGrid.uniform(end, steps), method=fd.Method(**method)).u
    lattice = find_lattice(model.domain, u.function_space, "the test")
    return lattice.gather(u.x.array[: len(lattice.points)])


@pytest.mark.parametrize(("dim", "sizes"), [(1, (64, 16384)), (2, (16, 128)), (3, (8, 24))])
@pytest.mark.parametrize("order", [0.4, 1.0, 1.9])
def test_iterations_stay_flat_as_the_mesh_is_refined(dim, sizes, order):
    term = fd.FractionalLaplacian(order)
    for cells in sizes:
        model = plume(cells, dim, velocity=None, diffusivity=0, fractional_laplacian=term, source=1)
        assert fd.solve(model, fd.TimeGrid.uniform(10, 1)).iterations <= 10


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("speed", "contrast", "decay", "solver"),
    [
        (0, 0, 0, {}),
        (1, 0, 0, {}),
        (200, 0, 0, {}),
        (0, 1e-2, 0, {}),
        (0, 1e3, 0, {}),
        (0, 1e3, 0, {"ksp_type": "cg"}),
        (0, 0, 1e8, {}),
        (0, 0, 0, {"ksp_type": "cg", "pc_type": "none"}),
        (1, 0, 0, {"pc_type": "jacobi", "ksp_rtol": 1e-10}),
    ],
)
def test_a_step_solves_the_dense_galerkin_system(speed, contrast, decay, solver):
    n, h, step = 400, 2 / 400, 0.5
    model = plume(n, velocity=[speed], diffusivity=f"{contrast} * (x > 0)")
    model, x = replace(model, reaction=f"{decay} * (x > 0)"), np.linspace(-1, 1, n + 1)
    difference = np.diff(np.eye(n + 1), axis=0)[:, 1:-1]
    mass = h * linalg.toeplitz(np.r_[2 / 3, 1 / 6, np.zeros(n - 3)])
    operator = difference.T @ (contrast * (x[:-1, None] > -h / 2) * difference) / h
    operator[n // 2 - 1 :, n // 2 - 1 :] += decay * mass[n // 2 - 1 :, n // 2 - 1 :]
    operator[n // 2 - 1, n // 2 - 1] -= decay * h / 3
    operator += speed * (np.eye(n - 1, k=1) - np.eye(n - 1, k=-1)) / 2
    operator += 0.02 * linalg.toeplitz(toeplitz_entries(1.4, [h], [n - 2]))
    expected = linalg.solve(mass + step * operator, mass @ np.exp(-60 * x[1:-1] ** 2))
    np.testing.assert_allclose(final(model, 1, step, solver=solver)[1:-1], expected, atol=2e-7)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "cells"), [(1, 50), (2, 13), (3, 6)])
@pytest.mark.parametrize("advection", ["ellam", "galerkin"])
def test_any_number_of_ranks_gives_the_same_answer(dim, cells, advection):
    velocity = ["0.4 + t * x", "-0.2", "0.1"][:dim]
    alone, shared = (
        final(plume(cells, dim, comm, velocity=velocity), advection=advection)
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert alone.max() > 0.1
    np.testing.assert_allclose(shared, alone, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [(5, 31), (29, 4), (3, 4, 17)])
def test_a_long_box_gives_the_same_however_the_ranks_cut_it(cells):
    shape, found = "square" if len(cells) == 2 else "cube", []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        domain = fd.make_mesh(shape, cells, cell="tensor", comm=comm)
        found.append(final(plume(domain=domain, velocity=None, initial=0, source="x + y**2 + z")))
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("tracking", ["euler", "rk4"])
def test_ellam_alone_keeps_the_mass_until_it_leaves(tracking):
    velocity = ["1 + 0.5 * sin(3 * x + t)"]
    model = plume(
        200, velocity=velocity, diffusivity=1e-5, fractional_laplacian=None, boundary=ZERO
    )
    model, mass = replace(model, initial="exp(-400 * (x + 0.5)**2)"), math.sqrt(math.pi / 400)
    method = fd.Method(advection="ellam", tracking=tracking)
    inside = fd.solve(model, fd.TimeGrid.uniform(0.4, 4), method=method)
    assert inside.integral_final == pytest.approx(mass, rel=1e-9)
    gone = fd.solve(model, fd.TimeGrid.uniform(4.0, 40), method=method)
    assert abs(gone.integral_final) < 1e-9
    assert gone.balance["boundary"] == pytest.approx(-mass, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("advection", ["ellam", "galerkin"])
def test_the_balance_closes_with_every_term(advection):
    wells = [fd.Well([0.1, 0.2], rate=0.05)]
    model = plume(16, 2, storage=2.0, reaction=0.3, source="t", wells=wells, initial=1.0)
    result = fd.solve(model, fd.TimeGrid.graded(1.0, 6, 1.5), advection=advection)
    assert result.balance["storage"] == pytest.approx(2 * (result.integral_final - 4))
    assert result.balance["jumps"] < -0.05
    assert abs(result.balance["imbalance"]) < 1e-7


def test_jumps_leave_at_the_rate_of_the_kernels_tail():
    model = plume(400, velocity=None, diffusivity=0, initial="exp(-2000 * x**2)")
    model = replace(model, fractional_laplacian=fd.FractionalLaplacian(1.0, 1e-3))
    # From the middle of (−1, 1), the kernel 1/(π y²) has 2/π of its weight outside.
    expected = 1e-3 * 2 / math.pi * math.sqrt(math.pi / 2000)
    jumps = fd.solve(model, fd.TimeGrid.uniform(1.0, 4)).balance["jumps"]
    assert jumps == pytest.approx(-expected, rel=0.01)


@pytest.mark.parametrize(("scheme", "rate"), [("l1", 1), ("l2-1sigma", 2), ("l2", 2)])
def test_the_space_time_fractional_equation_converges(scheme, rate):
    def source(x, t):
        bump, rise = np.exp(-25 * x[0] ** 2), 3 * t**2 + 6 * t**2.4 / math.gamma(3.4)
        jumps = 0.3 * (1 + t) * gaussian_laplacian(x[0] ** 2, 0.2, 1.4, 1)
        return rise * bump + t**3 * (jumps + (0.4 * -50 * x[0]) * bump)

    model = plume(
        2048,
        memory=fd.Caputo(order=0.6),
        fractional_laplacian=fd.FractionalLaplacian(1.4, "0.3 * (1 + t)"),
        diffusivity=0,
        source=source,
        initial=0,
        exact="t**3 * exp(-25 * x**2)",
    )
    errors = [
        fd.solve(model, fd.TimeGrid.uniform(1, n), scheme=scheme).error_l2_final for n in (16, 32)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.2)


def test_subdiffusion_with_jumps_settles_to_the_steady_solution():
    model = replace(steady_model(centred_box(1, 256, MPI.COMM_WORLD), 1.5), memory=fd.Caputo(0.8))
    assert fd.solve(model, fd.TimeGrid.geometric(1e6, 40, 1.6)).error_l2_final < 7e-4


@pytest.mark.parametrize("tracking", ["euler", "rk4"])
def test_both_trackings_converge_on_a_graded_grid(tracking):
    model, method = (
        manufactured_model(centred_box(1, 512, MPI.COMM_WORLD)),
        fd.Method(advection="ellam", tracking=tracking),
    )
    errors = [
        fd.solve(model, fd.TimeGrid.graded(0.5, n, 1.5), method=method).error_l2_max
        for n in (20, 40)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.1)


def test_storage_retards_the_flow():
    term = fd.FractionalLaplacian("a", "nu / 4")
    slow = plume(
        velocity=[0.1],
        diffusivity=2.5e-4,
        fractional_laplacian=term,
        parameters={"a": 1.4, "nu": 0.02},
    )
    np.testing.assert_allclose(
        final(plume(storage=4.0), advection="ellam"), final(slow, advection="ellam"), atol=1e-9
    )


@pytest.mark.parallel
def test_every_form_of_the_velocity_and_the_weight_gives_the_same():
    model = plume(velocity="0.4 + t * x", fractional_laplacian=fd.FractionalLaplacian(1.4, "t / 9"))
    expected, grid = final(model, advection="ellam"), model.domain.mesh
    time, x = fem.Constant(grid, 0.0), ufl.SpatialCoordinate(grid)
    cells = np.arange(grid.topology.index_map(1).size_local, dtype=np.int32)
    tags = mesh.meshtags(grid, 1, cells, 1 + cells % 2)
    for velocity, weight in [
        (lambda x, t: 0.4 + t * x[0], lambda x, t: t / 9 + 0 * x[0]),
        (ufl.as_vector([0.4 + time * x[0]]), time / 9),
        ({1: "0.4 + t * x", 2: "t * x + 0.4"}, "t / 9"),
    ]:
        term = fd.FractionalLaplacian(1.4, weight)
        other = replace(
            model,
            domain=fd.Domain(grid, tags),
            velocity=velocity,
            fractional_laplacian=term,
            time=time,
        )
        np.testing.assert_allclose(final(other, advection="ellam"), expected, atol=1e-12)


def test_a_velocity_changed_between_steps_is_used_at_once():
    model = plume(100, diffusivity=0, fractional_laplacian=None, boundary=ZERO)
    speed = fem.Constant(model.domain.mesh, np.array([0.4]))
    levels = []
    for state in fd.evolve(
        replace(model, velocity=speed), fd.TimeGrid.uniform(1, 2), advection="ellam"
    ):
        levels.append(state.u.x.array.copy())
        speed.value = 0.4 if state.step == 0 else -0.4
    assert abs(levels[1] - levels[0]).max() > 0.5
    np.testing.assert_allclose(levels[2], levels[0], atol=1e-12)


@pytest.mark.parallel
def test_a_checkpoint_resumes_and_knows_the_operator(shared_path):
    model, grid = plume(), fd.TimeGrid.uniform(0.5, 8)
    whole = fd.solve(model, grid, advection="ellam")
    for state in fd.evolve(
        model, grid, advection="ellam", checkpoint=fd.Checkpoint(shared_path / "run", every=3)
    ):
        if state.step == 5:
            break
    resume = fd.Checkpoint(shared_path / "run", every=100, resume=True)
    for name, term in {"order": (1.5, 0.02), "weight": (1.4, 0.03)}.items():
        other = replace(model, fractional_laplacian=fd.FractionalLaplacian(*term))
        with pytest.raises(fd.InputError, match=f"fractional_laplacian.{name}"):
            fd.solve(other, grid, advection="ellam", checkpoint=resume)
    resumed = fd.solve(model, grid, advection="ellam", checkpoint=resume)
    assert resumed.iterations < whole.iterations
    np.testing.assert_allclose(resumed.u.x.array, whole.u.x.array, atol=1e-9)
    assert resumed.balance == pytest.approx(whole.balance, abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"memory": fd.Caputo(0.5)}, {"advection": "ellam"}, "memory term.*'galerkin'"),
        ({}, {"advection": "ellam", "scheme": "l2"}, "use scheme 'l1'"),
        ({}, {"advection": "supg"}, "use 'ellam' or 'galerkin'"),
        ({"storage": "1 + x**2"}, {"advection": "ellam"}, "storage that is one positive"),
        ({"storage": 0}, {"advection": "ellam"}, "storage that is one positive"),
        ({"degree": 2}, {}, "the degree is 2"),
        ({"boundary": {"xmax": fd.Flux(0)}}, {}, "'xmax' is a Flux"),
        ({"boundary": {"xmax": fd.Dirichlet("t > 0.35")}}, {}, "value is 1 at t = 0.4"),
        ({"fractional_laplacian": None}, {"advection": "ellam"}, "set the value 0 on 'all'"),
        ({"fractional_laplacian": fd.FractionalLaplacian(1, "2 + x")}, {}, "not in space"),
        ({"fractional_laplacian": fd.FractionalLaplacian(1, "0.3 - t")}, {}, "not be negative"),
        ({"fractional_laplacian": fd.FractionalLaplacian("1 + t")}, {}, "laplacian.order"),
        ({"fractional_laplacian": fd.FractionalLaplacian("1 + 1")}, {}, "use diffusivity"),
        ({"source": "manufactured", "exact": PULSE}, {}, "give the source"),
        ({"velocity": ["1e5 * x"]}, {"advection": "ellam"}, "largest step allowed is 0.01"),
        ({}, {"solver": {"ksp_type": "preonly", "pc_type": "lu"}}, "never formed"),
    ],
)
def test_what_is_not_supported_is_refused_before_the_first_step(changes, method, message):
    with pytest.raises(fd.InputError, match=message):
        fd.evolve(plume(8, **changes), fd.TimeGrid.uniform(0.5, 5), method=fd.Method(**method))


@pytest.mark.parallel
def test_a_solver_that_does_not_converge_fails():
    with pytest.raises(fd.SolverError, match="did not converge"):
        final(plume(), solver={"ksp_max_it": 1})


@pytest.mark.parallel
@pytest.mark.parametrize("advection", ["ellam", "galerkin"])
def test_a_users_own_mesh_with_ghost_cells_gives_the_same(advection):
    corners, ghosts = [[-1, -1], [1, 1]], mesh.GhostMode.shared_facet
    own = mesh.create_rectangle(
        MPI.COMM_WORLD, corners, [20, 20], mesh.CellType.quadrilateral, ghost_mode=ghosts
    )
    model = plume(20, 2, MPI.COMM_SELF, velocity=["-9 * y", "9 * x"], diffusivity="1e3 * (x > 0.5)")
    expected = final(model, advection=advection)
    assert expected.max() > 0.05
    np.testing.assert_allclose(
        final(replace(model, domain=own), advection=advection), expected, atol=1e-7
    )


@pytest.mark.parallel
def test_a_value_inside_the_box_is_refused():
    grid = plume(8).domain.mesh
    middle = mesh.locate_entities(grid, 0, lambda x: np.isclose(x[0], 0.25))
    domain = fd.Domain(grid, facet_tags=mesh.meshtags(grid, 0, middle, 7))
    with pytest.raises(fd.InputError, match="runs inside the mesh"):
        final(plume(8, domain=domain, boundary={7: fd.Dirichlet(0)}))
