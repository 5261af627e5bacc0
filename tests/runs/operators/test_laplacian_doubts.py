"""What a run with the fractional Laplacian refuses or warns of, where it cannot be right."""

import warnings

import numpy as np
import pytest

import fracdolfinx as fd

pytestmark = pytest.mark.parallel


def steady(domain, *arguments, **options):
    term = fd.FractionalLaplacian(*arguments, **options)
    return fd.Diffusion(domain, diffusivity=0, source=1, fractional_laplacian=term)


@pytest.mark.parametrize(("order", "skewness"), [(1.01, 1), (0.99, 1), (1.02, 0.5), (0.8, 1)])
def test_a_sawtooth_is_told(order, skewness):
    with pytest.warns(UserWarning, match="oscillates from node to node"):
        fd.solve_steady(steady(fd.make_mesh("interval", 100), order, skewness=skewness))


@pytest.mark.parametrize(("order", "skewness"), [(1.7, 1), (1.5, -0.5), (0.5, 0.3)])
def test_a_smooth_skewed_solution_is_not(order, skewness):
    with warnings.catch_warnings(action="error"):
        fd.solve_steady(steady(fd.make_mesh("interval", 100), order, skewness=skewness))


@pytest.mark.parametrize("weight", ["1 + 100*(0.51 < x < 0.54)", "2 + cos(40*pi*x)"])
def test_a_weight_that_varies_between_the_nodes_is_refused(weight):
    with pytest.raises(fd.InputError, match="not in space"):
        fd.solve_steady(steady(fd.make_mesh("interval", 20), 1.5, weight))


def test_values_in_tiny_cells_are_doubted():
    domain = fd.make_mesh("interval", 40, bounds=[(-1, 1)])
    x = domain.mesh.geometry.x
    x[:, 0] = np.sign(x[:, 0]) * np.abs(x[:, 0]) ** 6
    with pytest.warns(UserWarning, match="rounding spoils"):
        fd.FractionalOperator(steady(domain, 1.0)).close()


def test_a_steady_problem_that_fails_says_what_may_help():
    term = fd.FractionalLaplacian(1.0, kind="spectral")
    model = fd.Diffusion(fd.make_mesh("interval", 16), source="8 - u^3", fractional_laplacian=term)
    with pytest.raises(fd.SolverError, match="an initial value nearer"):
        fd.solve_steady(model)
