"""Errors name the quantity, the value and the place, and reach every rank."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import fracdolfinx as fd

pytestmark = pytest.mark.parallel
GRID = fd.TimeGrid.uniform(1, 10)


@pytest.fixture(scope="module")
def aquifer():
    return fd.read_mesh(Path(__file__).parents[3] / "meshes" / "aquifer.msh")


def corner(x):
    return (x[0] > 1.9) & (x[1] > 0.9)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"memory": fd.Caputo("1.5 + t")},
            r"order is 2\.\d+ at t = 0\.\d; it must lie in \[0, 2\]",
        ),
        (
            {"memory": fd.Caputo(lambda x, t: np.where(corner(x), -0.25, 0.5))},
            r"order is -0.25 at x = \((1.9\d*|2), (0.9\d*|1)\), t = 0.1",
        ),
        (
            {"source": lambda x, t: np.where(corner(x) & (t == 0.2), np.nan, 0)},
            "source is nan at x.*t = 0.2",
        ),
        ({"source": "where(sqrt(x - 1) > 0.5, 1, 0)"}, "source is nan"),
        ({"initial": "log(x)"}, r"initial is -inf at x = \(0, "),
        ({"diffusivity": -1}, "diffusivity is -1; it must not be negative"),
        ({"diffusivity": "1.9 - x"}, r"diffusivity is -0.\d+ at x = \(1.9"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "diffusivity has the eigenvalue -1"),
        ({"diffusivity": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"diffusivity": [[1, 0], [0]]}, r"needs shape \(2, 2\)"),
        ({"storage": {"sand": 1, "clay": -2}}, "storage is -2 at x"),
        (
            {"storage": {"sand": 1, "caly": 1}},
            "storage: unknown region 'caly'; did you mean 'clay'",
        ),
        ({"storage": {"sand": 1}}, "storage has no value in region 'clay'"),
        ({"storage": {"sand": 1, 1: 2, "clay": 1}}, "overlap"),
        ({"velocity": 1}, r"velocity has shape \(\)"),
        ({"velocity": [1, 0, 1]}, r"needs shape \(2,\)"),
        ({"memory": fd.Caputo(lambda t: 0.5 + 0.1 * t)}, "gets the coordinates first"),
        ({"memory": 0.5}, "memory takes Derivative objects"),
        ({"source": lambda x, t: None}, "source returned None"),
        ({"source": lambda x, t: 1j * x[0]}, "not real numbers"),
        ({"source": [1, 2]}, "source must be a number"),
        ({"storage": "u"}, "unknown name 'u'"),
        ({"boundary": {"rivr": fd.Dirichlet(0)}}, "did you mean 'river'"),
        ({"boundary": {"river": 0}}, "needs Dirichlet, Flux"),
        ({"boundary": {"river": fd.Dirichlet(0), "xmin": fd.Flux(1)}}, "overlap"),
        (
            {"boundary": {"river": fd.Dirichlet("1/(t - 0.2)")}},
            "value on boundary 'river' is inf at t = 0.2",
        ),
        (
            {"boundary": {"river": fd.Transfer(-1)}},
            "transfer coefficient on boundary 'river' is -1",
        ),
        ({"wells": [fd.Well((3, 0.5), 1)]}, r"well 1 at \(3, 0.5\) is outside the mesh"),
        ({"boundary": {"river": fd.Inflow(1)}}, "needs a velocity"),
        ({"degree": 4}, "degree is 4"),
        ({"parameters": {"x": 1}}, "parameter 'x'"),
    ],
)
def test_a_bad_model_is_refused(aquifer, terms, message):
    with pytest.raises(fd.InputError, match=message):
        fd.solve(fd.Diffusion(aquifer, **terms), GRID)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": {"well": (2.00001, 0.5)}}, r"probe 'well' at \(2.00001, 0.5\) is outside"),
        ({"probes": {"well": (1, 0.5, 0.5)}}, "2-dimensional"),
        ({"probes": {"well": (1, np.nan)}}, "coordinate of probe 'well' is nan"),
        ({"scheme": "l3"}, "unknown scheme 'l3'"),
        ({"history": "SOE"}, "did you mean 'soe'"),
        ({"checkpoint": "state.npz"}, "must be a Checkpoint"),
        ({"tolerance": 0}, "method.tolerance is 0"),
    ],
)
def test_a_bad_option_is_refused(aquifer, options, message):
    with pytest.raises(fd.InputError, match=message):
        fd.solve(fd.Diffusion(aquifer), GRID, **options)


@pytest.mark.three_ranks
@pytest.mark.parametrize("role", ["source", "diffusivity", "storage", "exact", "initial"])
def test_an_exception_on_one_rank_reaches_all(aquifer, role):
    def fragile(x, t):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 and (t == 0.2 or role == "initial"):
            raise ZeroDivisionError("only here")
        return 1 + 0 * x[0]

    with pytest.raises(ZeroDivisionError, match="only here"):
        fd.solve(fd.Diffusion(aquifer, **{role: fragile}), GRID)


def test_a_function_from_another_mesh_is_refused(aquifer):
    other = fem.Function(fem.functionspace(fd.make_mesh("square", 2).mesh, ("Lagrange", 1)))
    with pytest.raises(fd.InputError, match="another mesh"):
        fd.Diffusion(aquifer, source=other)


def test_changing_the_solution_between_steps_is_refused(aquifer):
    with pytest.raises(fd.InputError, match=r"state\.u was changed"):
        for state in fd.evolve(fd.Diffusion(aquifer), GRID):
            state.u.x.array[:] += MPI.COMM_WORLD.rank == 0


@pytest.mark.parametrize("history", ["direct", "fdac"])
def test_a_history_that_cannot_fit_names_the_key_to_change(history):
    model = fd.Diffusion(fd.make_mesh("square", 300), memory=fd.Caputo(0.5), degree=3)
    with pytest.raises(fd.InputError, match=r"GiB.*method\.history"):
        fd.solve(model, fd.TimeGrid.uniform(1, 10**6), history=history)
