"""Forms that fix their unknown only up to a null space."""

from math import gamma

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import fracdolfinx as fd
from fracdolfinx import Caputo, Dt, TimeGrid
from runs.steppers.test_form_units import P1, P2, constants
from runs.steppers.test_forms import COMM, largest, relaxation, setting

pytestmark = pytest.mark.parallel
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"pc_type": "none", "ksp_gmres_restart": 300}


def enclosed_flow(unit=1.0, leak=0.0, convection=0):
    """The velocity is t (x², −2xy), plus t (leak x, 0) on the walls; the pressure is t (y − ½)."""
    velocity = basix.ufl.blocked_element(P2, (2,))
    s = setting(basix.ufl.mixed_element([velocity, P1]), cells=4, dim=2)
    (u, p), (v, q), (x, y), t = ufl.split(s.u), ufl.split(s.v), s.x, s.t
    (scale,), V = constants(s, unit), s.V.sub(0).collapse()[0]
    shape, g = ufl.as_vector([x**2, -2 * x * y]), fem.Function(V)
    force = shape * t**0.7 / gamma(1.7) - t * div(grad(shape)) + t * grad(y)
    force += convection * (t**2 * grad(shape) * shape - grad(u) * u)
    F = inner(Dt(u, Caputo(0.3)) - force, v) + inner(grad(u), grad(v))
    F -= (p * div(v) + q * div(u)) / scale
    walls = fem.locate_dofs_topological((s.V.sub(0), V), 1, s.domain.facets("all"))
    bc, values = fem.dirichletbc(g, walls, s.V.sub(0)), [f"t*(x^2 + {leak}*x)", "-2*t*x*y"]
    return s, lambda **more: fd.VariationalProblem(
        F * dx, s.u, bc, time=t, prescribed={g: values}, **more
    )


def constant_in(s, part):
    vector = fem.Function(s.V)
    vector.x.array[np.unique(s.V.sub(part).dofmap.list)] = 1
    vector.x.scatter_forward()
    return vector


def at_end(problem, solver=None):
    result = fd.solve(problem, TimeGrid.uniform(1, 3), solver=solver, probes={"p": (0.3, 0.8)})
    return result.probes["p"][-1]


@pytest.mark.parametrize("solver", [{}, MUMPS, MUMPS | {"mat_mumps_icntl_24": 1}, KRYLOV])
@pytest.mark.parametrize(("unit", "convection"), [(1, 0), (1e-13, 0), (1e13, 0), (1e6, 1)])
def test_an_enclosed_flow_needs_no_declaration(unit, convection, solver):
    found = at_end(enclosed_flow(unit, convection=convection)[1](), solver)
    assert found / [1, 1, unit] == pytest.approx([0.09, -0.48, 0.3], abs=1e-8)


@pytest.mark.parametrize("spelling", ["function", "twice", "petsc"])
def test_a_declared_null_space_gives_the_same_flow(spelling):
    s, problem = enclosed_flow()
    nullspace = vector = constant_in(s, 1)
    if spelling == "twice":
        nullspace = [vector, vector]
    elif spelling == "petsc":
        vector.x.petsc_vec.normalize()
        nullspace = PETSc.NullSpace().create(vectors=[vector.x.petsc_vec], comm=COMM)
    assert at_end(problem(nullspace=nullspace)) == pytest.approx([0.09, -0.48, 0.3], abs=1e-8)


@pytest.mark.parametrize("solver", [{}, MUMPS | {"mat_mumps_icntl_24": 1}, KRYLOV])
@pytest.mark.parametrize("leak", [1, 1e-4])
@pytest.mark.parametrize("declared", [False, True])
def test_a_net_flux_into_an_enclosed_flow_is_an_error(declared, leak, solver):
    s, problem = enclosed_flow(leak=leak)
    with pytest.raises(fd.SolverError, match="singular and has no solution"):
        at_end(problem(nullspace=constant_in(s, 1) if declared else None), solver)


def test_a_wrong_null_space_is_refused():
    s, problem = enclosed_flow()
    tilted = fem.Function(s.V)
    tilted.sub(1).interpolate(lambda x: 1 + 1e-4 * x[0])
    wrong = {
        "vector 2 of nullspace is not a null vector": [constant_in(s, 1), tilted],
        "vector 1 of nullspace is not a null": PETSc.NullSpace().create(constant=True, comm=COMM),
        "zero or not finite": fem.Function(s.V),
        "whole space of u": fem.Function(s.V.sub(1).collapse()[0]),
        "takes a PETSc.NullSpace": "constant",
    }
    for message, nullspace in wrong.items():
        with pytest.raises(fd.InputError, match=message):
            at_end(problem(nullspace=nullspace))


def free_body(torque, declared):
    """A Kelvin-Voigt square that is pulled along x and held nowhere."""
    s = setting(("Lagrange", 1, (2,)), cells=4, dim=2)
    strain, (twist,) = ufl.sym(grad(s.u)), constants(s, torque)
    F = inner(strain + Dt(strain, Caputo(0.5)), grad(s.v)) - s.v[0].dx(0) - twist * ufl.curl(s.v)
    motions = [fem.Function(s.V) for _ in range(declared)]
    for motion, (a, b, c) in zip(motions, np.eye(3), strict=False):
        motion.interpolate(lambda x, a=a, b=b, c=c: np.array([b - a * x[1], c + a * x[0]]))
    return fd.VariationalProblem(F * dx, s.u, nullspace=motions)


@pytest.mark.parametrize("solver", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}])
@pytest.mark.parametrize("declared", [0, 1, 3])
def test_a_free_body_creeps_without_moving_off(declared, solver):
    options = {"scheme": "l2", "probes": {"corner": (1, 1)}, "solver": solver}
    found = fd.solve(free_body(0, declared), TimeGrid.graded(1, 60), **options).probes["corner"]
    assert found[-1, 0] == pytest.approx((1 - relaxation(1.0, 0.5)) / 2, abs=1e-4)
    assert abs(found[-1, 1]) < 1e-9
    with pytest.raises(fd.SolverError, match="no solution"):
        fd.solve(free_body(1e-3, declared), TimeGrid.graded(1, 60), **options)


def potential(reaction):
    """c decays, and drives a potential with no flux through the ends."""
    s = setting(("Lagrange", 2, (2,)), cells=32)
    s.u.sub(0).interpolate(lambda x: np.cos(np.pi * x[0]))
    (c, phi), (p, q) = s.u, s.v
    F = (Dt(c) + c) * p + inner(grad(phi), grad(q)) + (reaction(phi) - c) * q
    problem = fd.VariationalProblem(F * dx, s.u)
    return fd.solve(problem, TimeGrid([0, 1]), probes={"p": 0.0}).probes["p"][-1]


def test_a_potential_with_only_fluxes_given_is_found():
    assert potential(lambda phi: 0) == pytest.approx([0.5, 0.5 / np.pi**2], rel=1e-5)


def test_a_jacobian_that_is_singular_only_at_the_start_keeps_no_null_space():
    # Around φ = 2, the cubic term acts like 12 (φ − 2).
    assert potential(lambda phi: phi**3 - 8)[1] == pytest.approx(
        2 + 0.5 / (12 + np.pi**2), abs=2e-4
    )


def test_a_storage_lost_to_rounding_is_not_taken_for_a_null_space():
    s = setting(("Lagrange", 2))
    s.u.interpolate(lambda x: x[0] ** 2)
    problem = fd.VariationalProblem((Dt(s.u) * s.v + inner(grad(s.u), grad(s.v))) * dx, s.u)
    assert largest(fd.solve(problem, TimeGrid([0, 1e6])).u.x.array - 1 / 3) < 1e-5
    with pytest.raises(fd.SolverError, match="take shorter steps"):
        fd.solve(problem, TimeGrid([0, 1e-3, 1e20]))
