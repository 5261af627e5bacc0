"""The spectral fractional Laplacian."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from laplacian_tools import dense, jittered, spectral_distance, spectral_matrix
from scipy import special

import fracdolfinx as fd
from fracdolfinx.operators.laplacian.rational import power_fractions
from fracdolfinx.verification.balls import disc, simplices

ZERO = {"all": fd.Dirichlet(0.0)}


def spectral(domain, order, inner=1.0, **keys):
    term = fd.FractionalLaplacian(order, kind="spectral", diffusivity=inner)
    return fd.Diffusion(domain, **{"diffusivity": 0.0, "fractional_laplacian": term} | keys)


@pytest.mark.parametrize("s", [1e-9, 0.1, 0.5, 0.9, 1 - 1e-9])
@pytest.mark.parametrize("high", [1e-3, 1e2, 1e9])
def test_the_fractions_hold_between_their_samples(s, high):
    found, at = power_fractions(s, 2.5e-5, high), np.geomspace(2.5e-5, high, 7777)
    np.testing.assert_allclose(found.terms(at) @ found.weights, at ** (s - 1), rtol=1.1e-9)
    assert np.min(found) > 0


@pytest.mark.parametrize("order", [1e-4, 1.0, 2 - 1e-4])
@pytest.mark.parametrize("boundary", [ZERO, {"xmin": fd.Dirichlet(0.0)}])
def test_the_matrix_is_that_of_a_dense_eigendecomposition(order, boundary):
    domain = simplices(*jittered(2, 4, grading=3), MPI.COMM_SELF)
    with fd.FractionalOperator(spectral(domain, order, boundary=boundary)) as operator:
        matrix, free = dense(operator)
    assert spectral_distance(matrix, spectral_matrix(domain, 1, free, order)) < 2e-9


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("shape", "cell", "degree", "cells"),
    [("interval", "simplex", 3, 4), ("square", "simplex", 2, 6), ("cube", "tensor", 1, 4)],
)
def test_an_eigenfunction_converges_at_the_elements_rate(shape, cell, degree, cells):
    errors = []
    for n in (cells, 2 * cells):
        domain = fd.make_mesh(shape, n, cell=cell)
        wave = " * ".join(["sin(pi * x)", "cos(pi * y)", "cos(pi * z)"][: domain.dim])
        inner = [2.0, 0.5, 1.0][: domain.dim]
        model = spectral(
            domain,
            0.8,
            inner,
            exact=wave,
            initial=0.0,
            boundary={("xmin", "xmax"): fd.Dirichlet(0.0)},
        )
        source = f"{(math.pi**2 * sum(inner)) ** 0.4} * {wave}"
        result = fd.solve_steady(replace(model, source=source, degree=degree))
        errors.append(result.error_l2_final)
        assert result.iterations <= 4
    assert math.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


def test_the_discs_first_mode_decays_at_its_rate():
    root = special.jn_zeros(0, 1)[0]
    model = spectral(
        disc(16, MPI.COMM_SELF),
        1.4,
        boundary=ZERO,
        initial=lambda x: special.j0(root * np.hypot(x[0], x[1])),
    )
    result = fd.solve(model, fd.TimeGrid.uniform(0.3, 2), scheme="radau", probes={"p": [0, 0]})
    assert result.probes["p"][-1] == pytest.approx(math.exp(-0.3 * root**1.4), rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [0.01, 0.7, 1.9])
def test_closed_parts_keep_their_mass_and_mix_by_their_own_eigenvalues(order):
    x = np.append(np.linspace(0, 1, 41), np.linspace(2, 4, 81))[:, None]
    cells = np.delete(np.column_stack([np.arange(121), np.arange(1, 122)]), 40, axis=0)
    initial = "where(x < 1.5, 1 + cos(pi * x), 3 + cos(pi * x / 2))"
    model = spectral(simplices(x, cells, MPI.COMM_WORLD), order, initial=initial, degree=2)
    result = fd.solve(model, fd.TimeGrid.uniform(1, 1), probes={"a": 0.0, "b": 4.0})
    ends = [1 + 1 / (1 + math.pi**order), 3 + 1 / (1 + (math.pi / 2) ** order)]
    assert [result.probes[name][-1] for name in "ab"] == pytest.approx(ends, rel=1e-6)
    assert result.integral_final == pytest.approx(7, rel=1e-8)
    assert result.balance["jumps"] == 0


@pytest.mark.parallel
def test_boundary_values_are_extended_harmonically():
    ends = {"xmin": fd.Dirichlet(1.0), "xmax": fd.Dirichlet(5.0)}
    model = spectral(fd.make_mesh("interval", 20), 0.6, "where(x < 0.5, 1, 3)", boundary=ends)
    assert fd.solve_steady(model, probes={"p": 0.5}).probes["p"][-1] == pytest.approx(4.0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("inner", "keys", "message"),
    [
        ("1 + t", {}, "not in time"),
        ("x > 0.5", {}, "must be positive"),
        ("where(x < 0.5, 1, 1e-14)", {}, "eigenvalues span"),
        (1.0, {"boundary": {"xmin": fd.Transfer(1.0)}}, "a value or no flux"),
        (1.0, {"storage": 0.0}, "nothing fixes the level"),
    ],
)
def test_what_is_not_supported_is_refused(inner, keys, message):
    with pytest.raises(fd.InputError, match=message):
        fd.solve(
            spectral(fd.make_mesh("interval", 8), 1.0, inner, **keys), fd.TimeGrid.uniform(1, 2)
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "spectrl"}, "did you mean 'spectral'"),
        ({"kind": "spectral", "skewness": 0.5}, "needs the kind 'integral'"),
        ({"diffusivity": 2}, "needs the kind 'spectral'"),
        ({"skewness": 1.5}, r"lie in \[-1, 1\]"),
        ({"skewness": 0.5, "order": 1}, "no meaning at the order 1"),
    ],
)
def test_a_bad_description_is_refused(keys, message):
    with pytest.raises(fd.InputError, match=message):
        fd.FractionalLaplacian(**{"order": 1.5} | keys)
