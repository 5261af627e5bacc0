"""The adjoint's gradient against Taylor's theorem, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.inverse.adjoint import tapes
from fracdolfinx.inverse.adjoint.trajectory import Trajectory

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::UserWarning")]
EXACT = {"ksp_rtol": 1e-13}
GRID = fd.TimeGrid.graded(1.0, 9, 1.5)


def synthetic(dim, start=0.0):
    rng = np.random.default_rng(1)
    t = start + np.append(rng.uniform(0, 1, 11), [0.0, 1.0])
    return fd.Measurements(rng.uniform(0, 1, (13, dim)), t, rng.uniform(1, 2, 13), 0.5)


def objective(model, grid=GRID, fields=None, options=(), **method):
    fields = fields or {}
    plain = {name: (0.0, 1.0) for name in model.parameters if name not in fields}
    data, method = synthetic(model.domain.dim, grid.start), fd.Method(solver=EXACT, **method)
    return fd.Objective(model, grid, data, plain, fields=fields, method=method, **dict(options))


def assert_rate_two(misfit, differenced=""):
    """F(x + h v) − F(x) − h g·v falls as h², for each name by itself."""
    rng = np.random.default_rng(2)
    x = misfit.start + rng.uniform(-0.03, 0.03, len(misfit.start))
    value, gradient = misfit.value_and_gradient(x)
    assert misfit.differenced == set(differenced)
    for name, block in misfit.unknowns.blocks.items():
        v = np.zeros(len(x))
        v[block.place] = rng.uniform(0.5, 1, len(v[block.place]))
        far, near = (misfit.value(x + h * v) - value - h * gradient @ v for h in (2e-3, 5e-4))
        assert abs(np.log(far / near) / np.log(4) - 2) < 0.03, name
        # With the h² term taken out, what is left is the gradient's own error.
        assert abs(16 * near - far) < 1e-4 * abs(6e-3 * gradient @ v), name


def named(text):
    return dict.fromkeys(text.split(), 0.5)


def column(**changes):
    given = {"memory": fd.Caputo("g"), "initial": "1 + x*x", "parameters": named("g")}
    return fd.Diffusion(fd.make_mesh("interval", 8), **({"diffusivity": 0.2} | given | changes))


@pytest.mark.parametrize("scheme", ["l1", "l2"])
def test_every_coefficient_and_condition(scheme):
    model = fd.Diffusion(
        fd.make_mesh("square", 4),
        memory=fd.Caputo("g + 0.2*x*t", "w*(1 + y)"),
        storage="s + x",
        diffusivity=[["K + x", "0.1*c"], ["0.1*c", "1 + K*t"]],
        velocity=["v", "0.2 + 0.1*v"],
        reaction="r*(1 + x)",
        source="f*sin(x + t)",
        initial="a*x + y",
        boundary={
            "xmin": fd.Inflow("b*(1 + t)"),
            "xmax": fd.Dirichlet("d*y + t"),
            "ymin": fd.Transfer("h", "m + x"),
            "ymax": fd.Flux("q*x"),
        },
        wells=[fd.Well([0.3, 0.6], "p*t", "o")],
        parameters=named("g w s K c v r f a b d h m q p o"),
    )
    assert_rate_two(objective(model, scheme=scheme, advection="galerkin"))


MEMORIES = {
    "tempered": fd.Caputo("g + 0.1*x", "w", 2.0),
    "riemann-liouville": fd.RiemannLiouville("g + 0.1*x", "w"),
    "hadamard": fd.Hadamard("g", "w"),
    "exchange": [fd.Exchange("w", 3.0, start="empty"), fd.Caputo("g")],
    "distributed": [fd.Caputo(fd.DistributedOrder(lambda order: 2 * order), "w"), fd.Caputo("g")],
}


@pytest.mark.parametrize("scheme", ["l1", "l2"])
@pytest.mark.parametrize("memory", MEMORIES)
def test_every_memory(memory, scheme):
    model = column(memory=MEMORIES[memory], initial="a + x*x", parameters=named("g w a"))
    assert_rate_two(objective(model, fd.TimeGrid.graded(2.0, 9, 2.0, start=1.0), scheme=scheme))


@pytest.mark.parametrize("coefficients", ["auto", "quadrature"])
@pytest.mark.parametrize("axes, points", [("xy", (4, 3)), ("t", 4), ("yt", (3, 3))])
def test_fields(axes, points, coefficients):
    model = fd.Diffusion(
        fd.make_mesh("square", 4),
        memory=fd.Caputo("g"),
        diffusivity="K/4",
        source="f",
        initial="x*y",
        parameters=named("g K f"),
    )
    fields = dict.fromkeys("gKf", fd.FieldParameter((0, 1), points, axes=axes))
    assert_rate_two(objective(model, fields=fields, scheme="l2", coefficients=coefficients))


def test_regions_and_jumps_inside_cells():
    mesh = fd.make_mesh("interval", 12)
    model = fd.Diffusion(
        mesh,
        memory=fd.Caputo("g*side", "where(x < 0.8, w, 1)"),
        diffusivity=0.2,
        initial="a*side + 4*x",
        boundary={"xmin": fd.Dirichlet("d*side")},
        inputs={"side": fd.Raster([1.0, 1.5], [0, 1])},
        parameters=named("g w a d"),
    )
    assert_rate_two(objective(model, scheme="l2"))


def test_a_mesh_too_large_to_factorise_with_a_jump_that_moves():
    model = fd.Diffusion(
        fd.make_mesh("cube", 16),
        memory=fd.Caputo("g + where(x < 0.2 + 0.3*t, 0.2, 0)"),
        diffusivity="0.02*K*(1 + t)",
        velocity=[0.05, 0, 0],
        initial="x*y + z",
        parameters=named("g K"),
    )
    assert_rate_two(objective(model, fd.TimeGrid.graded(1.0, 3, 1.5), scheme="l2"))


def test_nonlinear_terms():
    model = column(
        source="f*u*(1 - u)", reaction="r/(k + u)", parameters=named("g f r k"), degree=2
    )
    assert_rate_two(objective(model, scheme="l2", options={"residuals": "log"}))


@pytest.mark.parametrize("coefficients", ["auto", "quadrature"])
def test_supg_with_a_given_velocity(coefficients):
    changes = {"velocity": "1 + t", "diffusivity": 0.01, "reaction": "r*x", "source": "f*x"}
    model = column(boundary={"xmin": fd.Inflow("b")}, parameters=named("g r f b"), **changes)
    assert_rate_two(objective(model, coefficients=coefficients))


def test_a_flow_that_is_not_fitted():
    flow = fd.Flow("1 + x*y", boundary={"xmin": fd.Dirichlet(1), "xmax": fd.Dirichlet(0)})
    model = fd.Diffusion(
        fd.make_mesh("square", 4),
        memory=fd.Caputo("g"),
        flow=flow,
        dispersivity=[0.1, 0.01],
        boundary={"xmin": fd.Inflow(1)},
        parameters=named("g"),
    )
    assert_rate_two(objective(model, advection="supg"))
    with pytest.raises(fd.InputError, match=r"limiter.*method\.advection"):
        objective(model)
    model = replace(model, flow=replace(flow, conductivity="k + x"), parameters=named("g k"))
    assert_rate_two(objective(model, advection="supg"), differenced="k")
    with pytest.raises(fd.InputError, match=r"field 'k' in .*conductivity"):
        objective(model, fields={"k": fd.FieldParameter((0, 1), (2, 2))}, advection="supg")


def test_plain_parameters_beyond_the_adjoint_take_differences():
    model = column(
        memory=[fd.Caputo("g", tempering="4*m"), fd.Exchange(1, "4*k")],
        # SUPG begins to act only during the run.
        velocity="20*v*t",
        source="where(x < 0.3, f, 0)",
        boundary={"xmin": fd.Inflow(2)},
        parameters=named("g m k v f"),
    )
    assert_rate_two(objective(model, fields={"g": fd.FieldParameter((0, 1), 3)}), "mkvf")


@pytest.mark.parametrize("storage", [0, 40_000])
def test_recomputing_gives_the_same_gradient(storage):
    model = column(memory=fd.RiemannLiouville("g + 0.2*t"), reaction="t*g", initial="g + x")
    grid = fd.TimeGrid.graded(1.0, 40, 2.0)
    whole = objective(model, grid, scheme="l2")
    parts = objective(model, grid, scheme="l2", options={"storage": storage})
    weights = np.arange(13.0)
    with whole.trajectory(whole.start) as kept, parts.trajectory(parts.start) as path:
        wanted = whole.pull_back(kept, weights)
        for _ in range(2):
            assert parts.pull_back(path, weights) == pytest.approx(wanted, rel=1e-8)
        assert kept.run.steps_taken == 40 < path.run.steps_taken / 2


def test_the_value_is_that_of_a_plain_run():
    misfit = objective(column(), fields={"g": fd.FieldParameter((0, 1), (2, 2), axes="xt")})
    x = misfit.pack({"g": [[0.3, 0.4], [0.5, 0.9]]})
    plain = column(memory=fd.Caputo("0.3 + 0.2*x + 0.1*t + 0.3*x*t"))
    data = synthetic(1)
    for model in (plain, misfit.model(x)):
        run = fd.solve(model, GRID, probes={str(i): p.tolist() for i, p in enumerate(data.x)})
        wanted = np.diag([*run.probes_at(data.t).values()])
        assert misfit.predict(x) == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("name", tapes._PARTIALS)
def test_the_derivative_of_each_operation(name):
    partials, function = tapes._PARTIALS[name], tapes.OPERATIONS[name]
    at = np.array([1.4 if name == "acosh" else 0.4, 0.7, 0.2])[: len(partials)]
    for partial, step in zip(partials, 1e-6 * np.eye(len(at)), strict=True):
        wanted = (function(*at + step) - function(*at - step)) / 2e-6
        assert float(partial(function(*at), *at)) == pytest.approx(wanted, abs=1e-8)


def test_every_operation_has_a_derivative_or_is_refused():
    assert {*tapes.OPERATIONS} - {*tapes._PARTIALS} == {*tapes.JUMPS, "mod", "polygamma"}


def test_the_check_notices_a_wrong_gradient(monkeypatch):
    misfit = objective(column())
    misfit.check(misfit.start)
    right = Trajectory.pull_back
    monkeypatch.setattr(Trajectory, "pull_back", lambda self, w: 1.01 * right(self, w))
    with pytest.raises(fd.SolverError, match=r"by g is 1\.01 times"):
        misfit.check(misfit.start)


@pytest.mark.parametrize(
    "changes, method, message",
    [
        ({}, {"scheme": "radau"}, "method.scheme"),
        ({}, {"scheme": "l2-1sigma"}, "method.scheme"),
        ({"memory": fd.Caputo(0.5)}, {}, "no coefficient uses it"),
        ({"memory": fd.Caputo("g", tempering="g")}, {}, "only a constant can stand here"),
        ({"source": "where(x < g, 1, 0)"}, {}, "moves a jump in source"),
        ({"source": "where(x < 0.3, g, 0)"}, {}, "method.coefficients"),
        ({"source": "where(x < 0.3, g*t, 0)"}, {}, "method.coefficients"),
        ({"velocity": "40*g"}, {}, "SUPG.*method.advection"),
        ({"velocity": 1, "dispersivity": "g"}, {}, "'g' in the longitudinal"),
        ({"initial": "g"}, {"projection": "l2"}, "method.projection"),
    ],
)
def test_what_has_no_gradient_is_refused(changes, method, message):
    with pytest.raises(fd.InputError, match=message):
        misfit = objective(column(**changes), fields={"g": fd.FieldParameter((0, 1), 3)}, **method)
        misfit.value_and_gradient(misfit.start)
