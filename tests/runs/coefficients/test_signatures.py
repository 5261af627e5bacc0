"""What a coefficient's Python function is given, and the limits on what a model may list."""

import numpy as np
import pytest

import fracdolfinx as fd

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def final(**terms):
    model = fd.Diffusion(fd.make_mesh("interval", 4), initial=0.1, **terms)
    return fd.solve(model, fd.TimeGrid.uniform(1, 100), scheme="l2").integral_final


@pytest.mark.parametrize(
    "terms", [{"source": lambda x, t, u: u * (1 - u)}, {"reaction": lambda x, t, u: u - 1}]
)
def test_a_function_of_u_gives_logistic_growth(terms):
    assert final(**terms) == pytest.approx(1 / (1 + 9 * np.exp(-1)), abs=2e-5)


@pytest.mark.parametrize("source", [lambda x, s: s, lambda x, tau: tau, lambda p, T, k=1: k * T])
def test_time_may_have_any_other_name(source):
    assert final(source=source) == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"source": lambda x, u: u}, r"\(x, u\), but 'u' would get the time.*\(x, t, u\)"),
        ({"reaction": lambda u: 1 - u}, "'u' would get the coordinates"),
        ({"source": lambda x, u, t: u}, r"must be a function of \(x, t\)"),
        ({"source": lambda x, y, z: z}, r"must be a function of \(x, t\)"),
        ({"diffusivity": lambda x, t, u: u}, "a source or a reaction takes"),
        ({"source": lambda t, x: x}, "swap its arguments"),
    ],
)
def test_a_slip_in_the_arguments_is_refused(terms, message):
    with pytest.raises(fd.InputError, match=message):
        final(**terms)


def test_a_doubtful_name_for_time_is_told():
    with pytest.warns(UserWarning, match="'c' gets the time"):
        assert final(source=lambda x, c: c) == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"memory": [fd.Caputo(0.5)] * 201}, "memory terms is 201; the limit is 200"),
        ({"wells": [fd.Well(0.5)] * 10_001}, "wells is 10001; the limit is 10000"),
        ({"boundary": dict.fromkeys(range(1001), fd.Flux(0))}, "conditions is 1001; the limit"),
    ],
)
def test_too_many_are_refused(terms, message):
    with pytest.raises(fd.InputError, match=message):
        final(**terms)
