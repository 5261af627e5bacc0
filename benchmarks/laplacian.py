"""The integral fractional Laplacian on discs and balls: against Poisson, and on two ranks."""

import json
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from superdiffusion import peak_memory
from timing import BIN, row, table, target

import fracdolfinx as fd
from fracdolfinx.verification.balls import ball, disc, exit_time_model
from fracdolfinx.verification.superdiffusion import centred_box

WORLD, ORDER = MPI.COMM_WORLD, 1.5
SHAPES = {"disc": disc, "ball": ball, "box": lambda cells, comm: centred_box(2, cells, comm)}
# The rings of discs with about 1,000, 20,000, 50,000 and 200,000 unknowns.
RINGS = (19, 85, 135, 269)


def model_on(shape, size, comm):
    model = exit_time_model(SHAPES[shape](size, comm), ORDER)
    return fd.Diffusion(
        model.domain, diffusivity=0, fractional_laplacian=model.fractional_laplacian, source=1
    )


def poisson_seconds(domain):
    """From the function space to the solution, by CG and GAMG to the same tolerance."""
    began, grid = time.process_time(), domain.mesh
    V = fem.functionspace(grid, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    edge = fem.locate_dofs_topological(
        V, domain.dim - 1, mesh.exterior_facet_indices(grid.topology)
    )
    LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, V)],
        petsc_options_prefix="poisson_",
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    ).solve()
    return time.process_time() - began


def steady(shape, size):
    """The set-up and the solve, once the code is loaded."""
    fd.solve_steady(model_on(shape, 19 if shape == "disc" else 3, WORLD))
    model = model_on(shape, size, WORLD)
    before, began = psutil.Process().memory_info().rss, time.process_time()
    result = fd.solve_steady(model)
    found = {"seconds": time.process_time() - began, "memory": peak_memory() - before}
    found |= {"unknowns": len(result.u.x.array), "iterations": result.iterations}
    return found | {"poisson": min(poisson_seconds(model.domain) for _ in range(2))}


def stretched():
    """The set-up on cells squeezed twenty times, over that on round ones."""
    table("Set-up at aspect 20 over that at 1", "α = 0.5", "α = 1.5")
    for shape, dim, cells in (("square", 2, 32), ("cube", 3, 3)):
        seconds = np.empty((2, 3))
        for (i, order), (j, height) in product(enumerate((0.5, 1.5)), enumerate((1, 1, 0.05))):
            domain = fd.make_mesh(shape, cells, bounds=[(0, 1)] * (dim - 1) + [(0, height)])
            began = time.process_time()
            fd.FractionalOperator(exit_time_model(domain, order)).close()
            seconds[i, j] = time.process_time() - began
        # The first run loads the code.
        row(f"{cells}^{dim} cells", *(seconds[:, 2] / seconds[:, 1]).tolist())


def two_ranks(shape, size, steps):
    """Wall time on rank 0 alone over that on both, for a run with its set-up and for its steps."""
    fd.solve_steady(model_on(shape, 19, WORLD))
    seconds = []
    for comm in (MPI.COMM_SELF, WORLD):
        if comm.size > 1 or WORLD.rank == 0:
            model, grid = model_on(shape, size, comm), fd.TimeGrid.uniform(steps, steps)
            parts = fd.solve(model, grid).seconds
            seconds.append([sum(parts.values()), parts["stepping"]])
        meeting = WORLD.Ibarrier()
        while not meeting.Test():
            time.sleep(0.002)
    return np.divide(seconds[0], seconds[-1]).tolist()


def apart(task, *arguments, ranks=1):
    """In fresh processes, so that the peak memory is the task's own."""
    launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__), json.dumps([task.__name__, *arguments])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    table("Mesh", "Unknowns", "CPU seconds", "Poisson solves", "Iterations", "Peak kB an unknown")
    runs = []
    for shape, size in [*(("disc", rings) for rings in RINGS), ("ball", 24)]:
        runs.append(run := apart(steady, shape, size))
        run["ratio"], each = run["seconds"] / run["poisson"], run["memory"] / run["unknowns"] / 1e3
        row(shape, run["unknowns"], run["seconds"], run["ratio"], run["iterations"], each)
    table("Measure", "Ratio", "Target")
    target("Disc of 50,000 unknowns / Poisson", [runs[2]["ratio"]], at_most=25)
    target("Ball of 20,000 unknowns / Poisson", [runs[4]["ratio"]], at_most=300)
    for key, most in (("seconds", 14), ("memory", 12)):
        target(f"Ten times the unknowns: {key}", [runs[3][key] / runs[1][key]], at_most=most)
    target("Most iterations", [max(run["iterations"] for run in runs)], at_most=35)
    stretched()
    table("One rank / two ranks", "Whole run", "Steps alone", "Target")
    for name, job in {"Disc, 50,000": ("disc", RINGS[2], 3), "Box, 768²": ("box", 768, 12)}.items():
        target(name, apart(two_ranks, *job, ranks=2), at_least=1.5)


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    found = {task.__name__: task for task in (steady, two_ranks)}[name](*arguments)
    if WORLD.rank == 0:
        print(json.dumps(found))
