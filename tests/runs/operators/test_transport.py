"""Advection, reaction, boundary conditions, wells and the mass balance."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import fracdolfinx as fd

pytestmark = pytest.mark.parallel
GRID = fd.TimeGrid.uniform(1, 5)
MESHES = Path(__file__).parents[3] / "meshes"


def test_the_column_matches_its_laplace_inversion():
    model = fd.Diffusion(
        fd.make_mesh("interval", 100),
        memory=fd.Caputo(0.6, weight=0.5),
        velocity=1,
        diffusivity=0.02,
        boundary={"xmin": fd.Inflow(1)},
        degree=2,
    )
    result = fd.solve(model, fd.TimeGrid.graded(20, 1000, 2), scheme="l2", probes={"outlet": 1})
    outlet = np.interp([0.75, 1, 1.5, 2, 4, 20], result.times, result.probes["outlet"])
    expected = [0.015628, 0.162705, 0.584977, 0.744500, 0.876695, 0.960793]
    np.testing.assert_allclose(outlet, expected, atol=2e-4)
    assert result.coefficients == "nodal"


@pytest.mark.parametrize("advection", ["galerkin", "supg"])
@pytest.mark.parametrize(
    ("shape", "cell"),
    [("square", "simplex"), ("square", "tensor"), ("cube", "simplex"), ("cube", "tensor")],
)
def test_every_condition_is_exact_for_a_solution_in_the_space(shape, cell, advection):
    u, K, vx, vy = "((1 + t)*(1 + x + 2*y))", "(0.01*(1 + x))", "(1 + x + t)", "(y*t)"
    gradient = "(1 + t)"
    memory = "0.5*(1 + x + 2*y)*t^0.6/gamma(1.6)"
    transport = f"({vx} + 2*{vy} - 0.01)*{gradient} + (1 + t)*{u}"
    model = fd.Diffusion(
        fd.make_mesh(shape, 3, cell=cell),
        memory=fd.Caputo(0.4, 0.5),
        velocity=[vx, vy, 0],
        diffusivity=K,
        reaction="x*t",
        source=f"1 + x + 2*y + {memory} + {transport} + x*t*{u}",
        exact=u,
        boundary={
            "xmin": fd.Inflow(f"{u} - {K}*{gradient}/{vx}"),
            "xmax": fd.Flux(f"{K}*{gradient}"),
            "ymin": fd.Transfer("2 + x + t", ambient=f"{u} - 2*{K}*{gradient}/(2 + x + t)"),
            "ymax": fd.Dirichlet(u),
        },
    )
    result = fd.solve(model, GRID, advection=advection, coefficients="quadrature")
    assert result.error_l2_max < 1e-7
    assert abs(result.balance["imbalance"]) < 1e-7


@pytest.mark.parametrize("coefficients", ["nodal", "quadrature"])
def test_supg_is_consistent_with_memory_and_quadratics(coefficients):
    model = fd.Diffusion(
        fd.make_mesh("square", 4),
        memory=fd.Caputo(0.5),
        velocity=[1, 0.5],
        diffusivity=[[1e-3, 0], [0, 2e-3]],
        exact="t*(x^2 + y^2)",
        source="(1 + t^0.5/gamma(1.5))*(x^2 + y^2) + t*(2*x + y - 6e-3)",
        boundary={"all": fd.Dirichlet("t*(x^2 + y^2)")},
        degree=2,
    )
    assert fd.solve(model, GRID, coefficients=coefficients).error_l2_max < 1e-8


def test_auto_removes_the_wiggles_of_a_boundary_layer_and_leaves_mild_flow_alone():
    ends = {"xmin": fd.Dirichlet(0), "xmax": fd.Dirichlet(1)}
    model = fd.Diffusion(
        fd.make_mesh("interval", 20), storage=0, velocity=1, diffusivity=1e-3, boundary=ends
    )

    def profile(model, advection):
        probes = {str(i): i / 20 for i in range(21)}
        result = fd.solve(model, GRID, advection=advection, probes=probes)
        return np.array([values[-1] for values in result.probes.values()])

    assert profile(model, "galerkin").min() < -0.3
    np.testing.assert_allclose(profile(model, "auto")[:-1], 0, atol=1e-8)
    mild = replace(model, diffusivity=0.1)
    np.testing.assert_array_equal(profile(mild, "auto"), profile(mild, "galerkin"))
    exact = np.expm1(np.arange(21) / 2) / np.expm1(10)
    np.testing.assert_allclose(profile(mild, "supg"), exact, atol=1e-8)


def test_a_velocity_function_equals_its_expression():
    domain = fd.make_mesh("square", 6)
    flow = fem.Function(fem.functionspace(domain.mesh, ("RT", 2)))
    flow.interpolate(lambda x: np.array([1 + x[1], -x[0]]))
    model = fd.Diffusion(domain, velocity=flow, diffusivity=1e-3, boundary={"all": fd.Inflow("y")})
    others = (replace(model, velocity=v) for v in (["1 + y", "-x"], lambda x, t: [1 + x[1], -x[0]]))
    for other in others:
        np.testing.assert_allclose(
            fd.solve(other, GRID).u.x.array, fd.solve(model, GRID).u.x.array, atol=1e-7
        )


def test_a_well_gives_the_greens_function():
    model = fd.Diffusion(
        fd.make_mesh("interval", 10),
        storage=0,
        wells=[fd.Well(0.33, rate="2*t")],
        boundary={"all": fd.Dirichlet(0)},
    )
    result = fd.solve(model, GRID, probes={"left": 0.2, "right": 0.8})
    assert result.probes["left"][-1] == pytest.approx(2 * 0.2 * 0.67)
    assert result.probes["right"][-1] == pytest.approx(2 * 0.33 * 0.2)


def test_a_pumping_well_reaches_rate_over_withdrawal():
    model = fd.Diffusion(fd.make_mesh("square", 4), wells=fd.Well((0.5, 0.5), rate=6, withdrawal=2))
    np.testing.assert_allclose(fd.solve(model, fd.TimeGrid.uniform(1e4, 10)).u.x.array, 3)


def test_the_balance_holds_the_known_amounts():
    model = fd.Diffusion(
        fd.make_mesh("square", 8, bounds=[[0, 2], [0, 1]]),
        source="x",
        wells=[fd.Well((1, 0.5), rate=3)],
        boundary={"ymin": fd.Flux("x"), ("xmin", "xmax"): fd.Flux(0.25)},
        initial=1,
    )
    result = fd.solve(model, GRID)
    expected = {
        "storage": 7.5,
        "memory": 0,
        "source": 2,
        "boundary": 2.5,
        "wells": 3,
        "reaction": 0,
    }
    assert result.balance == pytest.approx(expected | {"imbalance": 0, "time_error": 0}, abs=1e-7)
    assert result.integral_final == pytest.approx(9.5)


@pytest.mark.parametrize("scheme", ["l1", "l2", "l2-1sigma"])
def test_the_balance_closes_with_everything_at_once(scheme):
    model = fd.Diffusion(
        fd.read_mesh(MESHES / "aquifer.msh"),
        storage={"sand": 0.3, "clay": "0.5 + 0.1*x"},
        memory=fd.Caputo("0.4 + 0.2*t", weight={"sand": 0.1, "clay": 2}),
        velocity=["1 + t", "0.1*sin(x)"],
        diffusivity={"sand": [0.02, 0.01], "clay": 1e-3},
        reaction="0.1*x",
        source="t*y",
        initial="x",
        wells=[fd.Well((1, 0.2), rate=1.5, withdrawal="t")],
        boundary={"river": fd.Dirichlet("1 + t"), "ground": fd.Transfer(1, 2), "all": fd.Inflow(1)},
    )
    balance = dict(fd.solve(model, fd.TimeGrid.graded(1, 12, 2), scheme=scheme).balance)
    assert abs(balance.pop("imbalance")) < 1e-7
    assert (balance.pop("time_error") == 0) == (scheme == "l1")
    assert min(map(abs, balance.values())) > 1e-2


@pytest.mark.three_ranks
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_the_point_between_two_ranks_is_no_boundary(ghosts):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 6, ghost_mode=ghosts)
    model = fd.Diffusion(
        line, storage=0, source=2, exact="x*(1 - x)", boundary={"all": fd.Dirichlet(0)}, degree=2
    )
    assert fd.solve(model, GRID).error_l2_max < 1e-8
