"""The two problems of the speed ratios: a plain heat equation, and the same with memory."""

import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import fracdolfinx as fd

STEPS = 1024
ROUTES = ("python", "case")


def source(x, t):
    return (1 + t) * np.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))


def fractional_model(domain, through, varies_in_space=True):
    """Through "python", with functions that the library cannot look into, or a "case" file."""
    if through == "case":
        order = [] if varies_in_space else ["equation.memory.order=0.5 + 0.25*t"]
        return replace(
            fd.read_case(Path(__file__).with_name("step.toml"), order, comm=domain.comm).model,
            domain=domain,
        )

    def order(x, t):
        if not varies_in_space:
            return 0.5 + 0.25 * t
        return 0.5 + 0.25 * t * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])

    return fd.Diffusion(
        domain,
        memory=fd.Caputo(order, weight=lambda x, t: 1 + 0.5 * x[0] * x[1] * t),
        diffusivity=0.01,
        source=source,
        boundary={"all": fd.Dirichlet(0.0)},
    )


def plain_heat(domain, solve_seconds):
    """Backward Euler for u_t − 0.01 Δu = f as a DOLFINx user writes it; yields after each step."""
    msh, tau = domain.mesh, 1 / STEPS
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, f, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fem.form((trial * v + tau * 0.01 * ufl.inner(ufl.grad(trial), ufl.grad(v))) * ufl.dx)
    load = fem.form((u + tau * f) * v * ufl.dx)
    walls = fem.locate_dofs_topological(
        V, domain.dim - 1, mesh.exterior_facet_indices(msh.topology)
    )
    bc = fem.dirichletbc(0.0, walls, V)
    matrix = petsc.assemble_matrix(a, bcs=[bc])
    matrix.assemble()
    b, x = petsc.create_vector(V), V.tabulate_dof_coordinates().T.copy()
    ksp = PETSc.KSP().create(msh.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=1e-8)
    try:
        yield
        for n in range(1, STEPS + 1):
            f.x.array[:] = source(x, n * tau)
            with b.localForm() as local:
                local.set(0.0)
            petsc.assemble_vector(b, load)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            # The boundary values are zero, so nothing needs lifting.
            petsc.set_bc(b, [bc])
            began = time.perf_counter()
            ksp.solve(b, u.x.petsc_vec)
            solve_seconds.append(time.perf_counter() - began)
            u.x.scatter_forward()
            yield
    finally:
        for petsc_object in (ksp, b, matrix):
            petsc_object.destroy()
