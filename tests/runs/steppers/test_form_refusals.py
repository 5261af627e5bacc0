"""Misuse of `Dt` and `VariationalProblem`, and steps that cannot be solved."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import fracdolfinx as fd
from fracdolfinx import Caputo, Dt, TimeGrid, VariationalProblem
from runs.steppers.test_forms import fixed, setting

pytestmark = pytest.mark.parallel
GRID = TimeGrid.uniform(1, 2)


def decay(s, **options):
    return VariationalProblem((Dt(s.u) + s.u) * s.v * dx, s.u, **options)


def run(s, F):
    return fd.solve(VariationalProblem(F, s.u, time=s.t), GRID)


MISUSES = {
    "as in Dt": lambda s: Dt(s.u, 0.5),
    "goes inside the integral": lambda s: Dt(s.u * s.v * dx),
    "takes the unknown": lambda s: Dt(1.0),
    "applied to a test function": lambda s: Dt(s.u * s.v),
    "applied to a trial function": lambda s: Dt(ufl.TrialFunction(s.V)),
    "cannot be nested": lambda s: Dt(Dt(s.u, Caputo(0.5))),
    "known data": lambda s: Dt(s.t**2),
    "only inside a VariationalProblem": lambda s: fem.form(Dt(s.u) * s.v * dx),
    "not to known Functions": lambda s: run(s, Dt(fem.Function(s.V)) * s.v * dx),
    "contains no Dt": lambda s: run(s, s.u * s.v * dx),
    r"'\* dx' missing": lambda s: run(s, Dt(s.u) * s.v),
    "pass a - L": lambda s: run(s, Dt(s.u) * s.v * dx == s.v * dx),
    "needs a test function": lambda s: run(s, Dt(s.u) * s.v * dx + s.u * dx),
    "linear in the test function": lambda s: run(s, (Dt(s.u) * s.v + 1) * dx),
    "contains a trial function": lambda s: run(s, (Dt(s.u) + ufl.TrialFunction(s.V)) * s.v * dx),
    "from the space of u": lambda s: run(s, Dt(s.u) * setting(("Lagrange", 2)).v * dx(s.V.mesh)),
    "one fem.Function": lambda s: VariationalProblem(Dt(s.u) * s.v * dx, s.v),
    "as many residuals": lambda s: VariationalProblem(Dt(s.u) * s.v * dx, [s.u]),
    "u must be a list": lambda s: VariationalProblem([Dt(s.u) * s.v * dx], s.u),
    "same Function twice": lambda s: VariationalProblem([Dt(s.u) * s.v * dx] * 2, [s.u] * 2),
    "several unknowns share": lambda s: VariationalProblem(
        [Dt(s.u) * s.v * dx] * 2, [s.u, fem.Function(s.V)], fixed(s, 0.0)
    ),
    "must be a bilinear form": lambda s: decay(s, preconditioner=s.v * dx),
    "near_nullspace takes": lambda s: decay(s, near_nullspace="rigid"),
    "time must be a scalar": lambda s: decay(s, time=0.0),
    "from fem.dirichletbc": lambda s: decay(s, bcs=[fd.Dirichlet(0)]),
    "not on the space of u": lambda s: decay(s, bcs=[fixed(setting(), 0.0)]),
    "cannot be prescribed": lambda s: decay(s, prescribed={s.u: 1.0}),
    "varies in space; use a fem.Function": lambda s: fd.solve(
        decay(s, prescribed={fem.Constant(s.V.mesh, 0.0): "x"}), GRID
    ),
    r"not finite at x = \(0\)": lambda s: fd.solve(
        decay(s, prescribed={fem.Function(s.V): "1/x"}), GRID
    ),
    "depends on the unknown": lambda s: run(s, Dt(s.u, Caputo(s.u)) * s.v * dx),
    r"order of Dt.* at x = .* \[0, 2\]": lambda s: run(s, Dt(s.u, Caputo("2.4*x*t")) * s.v * dx),
    r"write Dt\(grad\(u\)": lambda s: run(s, inner(grad(Dt(s.u, Caputo("x"))), grad(s.v)) * dx),
    "dx integrals only": lambda s: run(s, Dt(s.u, Caputo("x")) * s.v * ds + s.u * s.v * dx),
    "must be linear in u": lambda s: run(s, Dt(s.u**2).dx(0) * s.v * dx),
    "use scheme 'l2'": lambda s: fd.solve(decay(s), GRID, scheme="l2-1sigma"),
    "is for Diffusion": lambda s: fd.solve(decay(s), GRID, advection="supg"),
    "snes_type 'qn'": lambda s: fd.solve(decay(s), GRID, solver={"snes_type": "qn"}),
    "option 'snes_rtoll'": lambda s: fd.solve(decay(s), GRID, solver={"snes_rtoll": 1e-3}),
    "option 'ksp_rtoll'": lambda s: fd.solve(decay(s), GRID, solver={"ksp_rtoll": 1e-3}),
}


@pytest.mark.parametrize("message", MISUSES)
def test_misuse_is_named(message):
    s = setting()
    s.u.x.array[:] = 1
    with pytest.raises(fd.InputError, match=message):
        MISUSES[message](s)


def test_a_view_of_the_unknown_is_refused():
    s = setting(("Lagrange", 1, (2,)))
    with pytest.raises(fd.InputError, match=r"ufl\.split"):
        run(s, Dt(s.u.sub(0)) * s.v[0] * dx)


def test_changing_the_unknown_between_steps_is_refused():
    s = setting()
    with pytest.raises(fd.InputError, match="changed between steps"):
        for _ in fd.evolve(decay(s), GRID):
            s.u.x.array[:] += s.V.mesh.comm.rank == 0


def test_a_step_without_a_solution_fails_and_leaves_the_last_level():
    s = setting()
    s.u.x.array[:] = 1
    with pytest.raises(fd.SolverError, match=r"step 1, to t = 0\.5"):
        run(s, (Dt(s.u) - s.u**2 - 1) * s.v * dx)
    assert np.all(s.u.x.array == 1)


def test_the_users_options_cannot_switch_the_check_off():
    s = setting()
    s.u.x.array[:] = 1
    problem = VariationalProblem((Dt(s.u) + s.u**3) * s.v * dx, s.u)
    for options in ({"snes_max_it": 1}, {"snes_max_it": 1, "snes_convergence_test": "skip"}):
        with pytest.raises(fd.SolverError, match="did not converge"):
            fd.solve(problem, GRID, solver=options)
    usual = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_rtol": 1e-12}
    usual |= {"ksp_type": "gmres", "pc_type": "jacobi"}
    u = fd.solve(problem, TimeGrid([0, 4]), solver=usual).u
    assert u.x.array == pytest.approx(0.5, rel=1e-8)


def test_a_line_search_rescues_full_newton_steps():
    s = setting()
    s.u.x.array[:] = 3
    F = (1e-9 * Dt(s.u) + ufl.atan(s.u - 1)) * s.v * dx
    assert run(s, F).u.x.array == pytest.approx(1)
