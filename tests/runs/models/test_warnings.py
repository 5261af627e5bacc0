"""Valid problems whose answers would mislead get a warning, and their sound twins do not."""

import warnings

import pytest
import ufl
from dolfinx import fem

import fracdolfinx as fd

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def flushed(**terms):
    terms = {"velocity": [1, 0], "diffusivity": 1e-4, "initial": "exp(-20*(x - 0.3)^2)"} | terms
    model = fd.Diffusion(fd.make_mesh("square", 8), **terms)
    return fd.solve(model, fd.TimeGrid.uniform(10, 50)).integral_final


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ({}, "a boundary that is not listed"),
        ({"diffusivity": [1e-4, 1]}, "a boundary that is not listed"),
        ({"boundary": {"xmin": fd.Flux(0)}}, "boundary 'xmin'"),
        ({"boundary": {"xmin": fd.Transfer(0.01)}}, "boundary 'xmin'"),
        ({"boundary": {"xmin": fd.Inflow(0)}, "velocity": ["5 - t", 0]}, "a boundary that is not"),
    ],
)
def test_an_inlet_without_a_condition_warns_once(terms, name):
    with pytest.warns(UserWarning, match=f"the flow enters through {name}.*inflow = 0") as caught:
        flushed(**terms)
    assert len(caught) == 1


@pytest.mark.parametrize("inlet", [fd.Inflow(0), fd.Dirichlet(0), fd.Transfer(2)])
def test_an_inlet_with_a_condition_flushes_the_domain(inlet):
    assert abs(flushed(boundary={"xmin": inlet})) < 1e-6


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusivity": "0.2/x^0.1"},
        {"diffusivity": [1, 1e-4]},
        {"velocity": ["sin(pi*x)*cos(pi*y) + 1e-3", "-cos(pi*x)*sin(pi*y)"], "diffusivity": 0},
    ],
)
def test_a_resolved_inlet_or_a_flow_along_the_walls_keeps_the_mass_in_range(terms):
    with warnings.catch_warnings():
        # Without diffusion, 8 cells do not resolve the hill that the vortex winds up.
        warnings.filterwarnings("ignore", "u leaves the range")
        assert 0 < flushed(**terms) < 1


def injected(source, steps, scheme="l1", memory=None):
    model = fd.Diffusion(fd.make_mesh("interval", 4), source=source, memory=memory)
    return fd.solve(model, fd.TimeGrid.uniform(1, steps), scheme=scheme).integral_final


@pytest.mark.parametrize(
    ("source", "steps", "span", "mass"),
    [
        ("where(t < 0.5, 1, 0)", 10, "0 to 0.5 lasts 0.4", 0.4),
        ("2*x*(t >= 0.5)", 10, "0 to 0.5 lasts 0.4", 0.6),
        ("(t > 0.5)*(t <= 0.5001)", 10, "0.5 to 0.5001 lasts 0,", 0),
        ("t % 0.5 > 0.25", 5, "0 to 0.25 lasts 0.2", 0.4),
    ],
)
def test_a_mistimed_pulse_warns(source, steps, span, mass):
    with pytest.warns(UserWarning, match=f"span from t = {span}"):
        assert injected(source, steps) == pytest.approx(mass)


def test_a_mistimed_pulse_in_ufl_warns():
    domain = fd.make_mesh("interval", 4)
    t = fem.Constant(domain.mesh, 0.0)
    model = fd.Diffusion(domain, source=ufl.conditional(t < 0.5, 1, 0), time=t)
    with pytest.warns(UserWarning, match="0 to 0.5 lasts 0.25"):
        fd.solve(model, fd.TimeGrid.uniform(1, 4))


@pytest.mark.parametrize(
    ("source", "steps", "mass"),
    [
        ("where(t <= 0.3, 1, 0)", 10, 0.3),
        ("(t > 0) & (t <= 0.7)", 10, 0.7),
        ("t < 5", 3, 1),
        ("t < 0.5", 500, 0.498),
        ("where(t < 0.3, t, 0.3)", 2, 0.3),
    ],
)
def test_a_pulse_that_the_grid_follows_does_not_warn(source, steps, mass):
    assert injected(source, steps) == pytest.approx(mass)


def test_l2_1sigma_takes_a_switch_on_a_level_in_either_spelling():
    masses = {injected(pulse, 10, "l2-1sigma", fd.Caputo(0.5)) for pulse in ("t < .5", "t <= .5")}
    assert len(masses) == 1
