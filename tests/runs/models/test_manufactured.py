"""Derived sources against closed forms, mpmath, and the rates that they must give."""

from dataclasses import replace

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad
from scipy.special import gamma, rgamma

import fracdolfinx as fd
from fracdolfinx.coefficients.expressions import FUNCTIONS
from fracdolfinx.coefficients.parser import parse
from fracdolfinx.fem.space import Space
from fracdolfinx.models.manufactured import manufactured_source

NOT_SMOOTH = {"abs", "sign", "floor", "ceil", "min", "max", "where"}


@pytest.fixture(scope="module")
def line():
    return fd.make_mesh("interval", 4, comm=MPI.COMM_SELF)


@pytest.fixture(scope="module")
def square():
    return fd.make_mesh("square", 20, comm=MPI.COMM_SELF)


def derive(domain, t, start=0.0, **model):
    """The nodes, and the source at them."""
    nodes = Space.of(domain, 1).nodes
    source = manufactured_source(fd.Diffusion(domain, source="manufactured", **model), start)
    return nodes.x, source.bind(nodes)(t)


def memory_term(domain, term, exact, t, start=0.0):
    return derive(domain, t, start, memory=term, exact=exact, storage=0, diffusivity=0)


def power_rule(power, order, span):
    return gamma(power + 1) * rgamma(power + 1 - order) * span ** (power - order)


@pytest.mark.parametrize("power", [0.02, 0.4, 1, 2.6, 12])
@pytest.mark.parametrize("span", [2.0**-46, 0.375, 1e4])
def test_powers_at_orders_from_zero_to_one(line, power, span):
    for start in (0.0, 1.0):
        x, f = memory_term(line, fd.Caputo("x"), f"(t-{start})^{power}", start + span, start)
        assert f == pytest.approx(power_rule(power, x[0], span), rel=1e-10, abs=0)
    x, f = memory_term(line, fd.Hadamard("x"), f"log(t/3)^{power}", 3 + span, 3.0)
    assert f == pytest.approx(power_rule(power, x[0], np.log1p(span / 3)), rel=1e-10, abs=0)


def test_riemann_liouville_sees_the_initial_value(line):
    x, f = memory_term(line, fd.RiemannLiouville("x", weight="1+t"), "2 + x + t^0.5", 0.3)
    expected = (2 + x[0]) * power_rule(0, x[0], 0.3) + power_rule(0.5, x[0], 0.3)
    assert f == pytest.approx(1.3 * expected, rel=1e-10)


@pytest.mark.parametrize(
    ("exact", "slope", "tempering"),
    [
        ("sin(40*t)", lambda s: 40 * mpmath.cos(40 * s), 0),
        ("t^(0.6-0.1*t)", lambda s: s ** (0.6 - s / 10) * (0.6 / s - 0.1 - mpmath.log(s) / 10), 0),
        ("t*log(t)", lambda s: mpmath.log(s) + 1, 0),
        ("gamma(1+t)", lambda s: mpmath.gamma(1 + s) * mpmath.digamma(1 + s), 0),
        ("exp(-900*(t-1)^2)", lambda s: -1800 * (s - 1) * mpmath.exp(-900 * (s - 1) ** 2), 0),
        ("sqrt(t)", lambda s: 0.5 / mpmath.sqrt(s), 3),
        ("sqrt(t)", lambda s: 0.5 / mpmath.sqrt(s), 500),
    ],
)
def test_against_the_defining_integral(line, exact, slope, tempering):
    def integrand(s):
        return (2 - s) ** -0.3 * mpmath.exp(-tempering * (2 - s)) * slope(s)

    panels = [*mpmath.linspace(0, 1.8, 10), 1.95, 1.99, 2]
    with mpmath.workdps(30):
        expected = float(mpmath.quad(integrand, panels) / mpmath.gamma(0.7))
    _, f = memory_term(line, fd.Caputo(0.3, tempering=tempering), exact, 2.0)
    assert f == pytest.approx(expected, rel=1e-10)


def test_a_formula_that_cancels_is_not_mistaken_for_a_rough_one(line):
    _, f = memory_term(line, fd.Caputo(0.5), "sqrt(1 - exp(-t))", 1e-10)
    assert f == pytest.approx(gamma(1.5), rel=1e-4)


def test_a_solution_that_does_not_separate(square):
    term = fd.Caputo(lambda x, t: x[1] * t)
    x, f = memory_term(square, term, "t^(0.2+x) + y*t", 0.8)
    order = 0.8 * x[1]
    expected = power_rule(0.2 + x[0], order, 0.8) + x[1] * power_rule(1, order, 0.8)
    assert f == pytest.approx(expected, rel=1e-10)


def test_distributed_order_beside_another_term(square):
    terms = [fd.Caputo(fd.DistributedOrder(np.exp), weight=2), fd.Caputo(1.0)]
    x, f = memory_term(square, terms, "t^(1+x)", 0.5)
    for i in (0, 100, 440):
        power = 1 + x[0, i]
        spread = quad(lambda g, p=power: np.exp(g) * power_rule(p, g, 0.5), 0, 1)[0]
        assert f[i] == pytest.approx(2 * spread + power_rule(power, 1, 0.5), rel=1e-10)


def test_a_steep_layer_does_not_overflow(line):
    x, f = derive(line, 1.0, exact="exp(1000*(x - 1))")
    assert f == pytest.approx(-1e6 * np.exp(1000 * (x[0] - 1)), rel=1e-12, abs=0)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - NOT_SMOOTH))
def test_every_smooth_function_is_differentiated(line, name):
    inner = "1.2 + x/2 + t/4" if name == "acosh" else "0.2 + x/4 + t/4"
    exact = f"{name}({', '.join([inner, '2 - x*t'][: FUNCTIONS[name][1]])})"
    x, f = derive(line, 0.5, exact=exact)
    h = 1e-4
    left, u, right = (parse("", exact, {}).bind(x + shift) for shift in (-h, 0, h))
    rate = (u(0.5 + h) - u(0.5 - h)) / (2 * h)
    assert f == pytest.approx(rate - (left(0.5) - 2 * u(0.5) + right(0.5)) / h**2, abs=1e-6)


def test_space_terms_against_ufl(square):
    x = ufl.SpatialCoordinate(square.mesh)
    t = 0.7
    u = ufl.exp(x[0] * t) * ufl.cos(x[1]) + (x[0] * x[1]) ** 2
    tensor = ufl.as_matrix([[2 + x[0] ** 2, x[0] * x[1] / 2], [x[0] * x[1] / 2, 3 + t * x[1]]])
    velocity = ufl.as_vector([x[0] * x[1], 1 + t * x[1]])
    rest = (1 + x[1]) * x[0] * ufl.exp(x[0] * t) * ufl.cos(x[1]) + (x[0] + u**2) * u
    model = {"exact": "exp(x*t)*cos(y) + (x*y)^2", "storage": "1+y", "reaction": "x + u^2"}
    written = ["x*y", "1 + min(t, 1)*y"]
    cases = [
        (tensor, [["2+x^2", "x*y/2"], ["x*y/2", "3+t*y"]], written),
        (tensor, tensor, velocity),
        (ufl.as_matrix([[1 + x[0], 0], [0, 2]]), ["1+x", 2], written),
        (1 + x[0] * x[1], "1 + x*y", written),
    ]
    forms = [rest + ufl.div(velocity * u) - ufl.div(k * ufl.grad(u)) for k, _, _ in cases]
    expected = Space.of(square, 1).nodes.compile(ufl.as_vector(forms))()
    for (_, diffusivity, flow), values in zip(cases, expected, strict=True):
        _, f = derive(square, t, diffusivity=diffusivity, velocity=flow, **model)
        assert f == pytest.approx(values, abs=1e-12)


@pytest.mark.parallel
def test_second_order_with_regions_and_every_kind_of_term():
    plain = fd.make_mesh("interval", 8).mesh
    cells = np.arange(plain.topology.index_map(1).size_local, dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(plain, 1, cells)[:, 0] > 0.5).astype(np.int32)
    exact = "(t-1)^3 * (1 + x^2)"
    model = fd.Diffusion(
        fd.Domain(plain, mesh.meshtags(plain, 1, cells, sides)),
        memory=[
            fd.Caputo({1: 0.2, 2: "0.9 - 0.1*t"}, weight={1: 3, 2: 1}, tempering=2),
            fd.Hadamard(lambda x, t: 0.3 + 0.2 * x[0]),
            fd.RiemannLiouville(fd.DistributedOrder(lambda g: g)),
        ],
        diffusivity="1 + x*t",
        velocity="x",
        reaction="u^2",
        exact=exact,
        source="manufactured",
        boundary={"all": fd.Dirichlet(exact)},
        degree=2,
    )
    coarse, fine = (
        fd.solve(
            model, fd.TimeGrid.uniform(2, n, start=1), scheme="l2", coefficients="quadrature"
        ).error_l2_final
        for n in (32, 64)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_time_levels_that_round_to_the_start(line):
    model = fd.Diffusion(
        line,
        memory=fd.Hadamard(0.3),
        exact="log(t)^0.3 * x*(1 - x)",
        source="manufactured",
        boundary={"all": fd.Dirichlet(0)},
        degree=2,
    )
    grid = fd.TimeGrid.graded(2.0, 256, 7.0, start=1.0)
    assert grid.points[1] == 1
    assert fd.solve(replace(model, storage=0), grid).error_l2_max < 1e-5
    with pytest.raises(fd.InputError, match="a time level rounds to the start"):
        fd.solve(model, grid)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exact": "abs(x - 0.5)*t"}, "exact may jump or have a kink in x"),
        ({"exact": "min(t, 0.5)"}, "exact may jump or have a kink in t"),
        ({"exact": "+".join(f"x^{i}" for i in range(300))}, "the limit is 200 operations"),
        ({"exact": "sin(1/(t - 0.3))"}, "does not converge at t = "),
        ({"exact": "log(t)", "initial": 0}, "source is"),
        ({"exact": "t*sin(exp(exp(x - x + 1e300)))", "initial": 0}, "source is nan"),
        ({"exact": lambda x, t: t}, "needs exact, as an expression string"),
        ({"diffusivity": "where(x < 0.5, 1, 2)"}, "diffusivity may jump or have a kink in x"),
        ({"diffusivity": {"default": 1}}, "diffusivity may jump between cells or regions"),
        ({"velocity": lambda x, t: x[0]}, "velocity is a Python function"),
        ({"wells": [fd.Well(0.5, rate=1)]}, "cannot be derived with wells"),
        ({"memory": fd.Caputo("3*t")}, "order is 2.25"),
    ],
)
def test_refusals(line, change, message):
    model = fd.Diffusion(line, memory=fd.Caputo(0.5), exact="t*x", source="manufactured")
    with pytest.raises(fd.InputError, match=message):
        fd.solve(replace(model, **change), fd.TimeGrid.uniform(1, 4))


def test_a_discontinuous_function_as_diffusivity_is_refused(line):
    diffusivity = fem.Function(fem.functionspace(line.mesh, ("DG", 0)))
    with pytest.raises(fd.InputError, match="may jump between cells"):
        derive(line, 1.0, exact="t*x", diffusivity=diffusivity)
