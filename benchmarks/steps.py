"""The cost of a step, as ratios beside their targets."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from heat import ROUTES, STEPS, fractional_model, plain_heat
from timing import in_process, median_steps, row, table, target, wall_seconds

import fracdolfinx as fd

GRID = fd.TimeGrid.uniform(1, STEPS)


def against_heat(shape, cells, steps):
    domain, solves = fd.make_mesh(shape, cells), []
    runs = {route: fd.evolve(fractional_model(domain, route), GRID) for route in ROUTES}
    seconds = median_steps(runs | {"heat": plain_heat(domain, solves)}, steps)
    return np.array([seconds[route] for route in ROUTES]), seconds["heat"], np.median(solves)


def fdac_against_heat():
    """Its work comes in bursts, so the mean over a whole run is the fair figure."""
    domain, ratios = fd.make_mesh("square", 256), []
    for route in ROUTES:
        result = fd.solve(fractional_model(domain, route), GRID, history="fdac")
        heat = median_steps({"heat": plain_heat(domain, [])}, STEPS // 2)["heat"]
        ratios.append(result.seconds["stepping"] / STEPS / heat)
    return ratios


def against_l1(scheme, cells):
    domain, ratios = fd.make_mesh("square", cells), []
    for route in ROUTES:
        model = fractional_model(domain, route, varies_in_space=scheme == "l2")
        seconds = median_steps({s: fd.evolve(model, GRID, scheme=s) for s in ("l1", scheme)}, 512)
        ratios.append(seconds[scheme] / seconds["l1"])
    return ratios


def against_pycaputo(steps=4096, cells=64):
    """D^0.5 u = u_xx with linear elements, which for pycaputo is the system D u = −M⁻¹A u."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import L1
    from pycaputo.stepping import evolve

    x = np.arange(1, cells) / cells
    neighbours, identity = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1), np.eye(cells - 1)
    operator = (
        np.linalg.solve((4 * identity + neighbours) / 6, neighbours - 2 * identity) * cells**2
    )
    method = L1(
        ds=(CaputoDerivative(0.5),) * len(x),
        control=make_fixed_controller(1 / steps, tstart=0.0, nsteps=steps),
        source=lambda t, y: operator @ y,
        source_jac=lambda t, y: operator,
        y0=(np.sin(np.pi * x),),
    )
    began = time.perf_counter()
    *_, last = evolve(method, dtinit=1 / steps)
    theirs = time.perf_counter() - began

    began = time.perf_counter()
    model = fd.Diffusion(
        fd.make_mesh("interval", cells),
        storage=0,
        memory=fd.Caputo(0.5),
        initial="sin(pi*x)",
        boundary={"all": fd.Dirichlet(0)},
    )
    u = fd.solve(model, fd.TimeGrid.uniform(1, steps)).u
    ours = time.perf_counter() - began
    values = u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])][1:-1]
    return theirs / ours, np.abs(values - last.y).max() / values.max()


def start_up():
    """A whole process that takes one step of the starter case, with its fields and summary."""
    command = [sys.executable, "-m", "fracdolfinx"]
    bare = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.toml"
        wall_seconds([*command, "new", case])
        run = [*command, "run", case, "--out", Path(folder) / "out", "--force", "--quiet"]
        run += ["--set", "time.steps=1", "output.plots=false"]
        ours, theirs = np.median(
            [[wall_seconds(run), wall_seconds(bare)] for _ in range(5)], axis=0
        )
    return ours / theirs


def main():
    table("Ratio", "Python", "Case file", "Target")
    cube, heat, krylov = against_heat("cube", 48, 192)
    target("Fractional step / plain heat step, 48³", cube / heat, at_most=0.3)
    row("Fractional step / the heat step's Krylov solve, 48³", *cube / krylov, "goal 1.25")
    for cells, limit in ((256, 0.8), (16, 2.5)):
        square, plain, _ = against_heat("square", cells, STEPS)
        target(f"Fractional step / plain heat step, {cells}²", square / plain, at_most=limit)
    target("`fdac` step / plain heat step, 256²", fdac_against_heat(), at_most=4)
    for scheme in ("l2", "l2-1sigma"):
        for cells in (256, 16):
            target(f"`{scheme}` step / `l1` step, {cells}²", against_l1(scheme, cells), at_most=1.3)

    def pairs(first, second, **job):
        return [[in_process(through=r, **job, **part) for part in (first, second)] for r in ROUTES]

    # Separate processes cannot take turns step by step, so the pairs are repeated.
    trials = [
        pairs({"ranks": 1}, {"ranks": 2}, shape="cube", cells=48, steps=192) for _ in range(3)
    ]
    speed_ups = np.median(
        [[a["median"] / b["median"] for a, b in ranks] for ranks in trials], axis=0
    )
    target("One rank / two ranks, 48³", speed_ups, at_least=1.6)
    lengths = pairs({"steps": 512}, {"steps": 5120}, shape="square", cells=128, end=1)
    for name, key, limit in (("time", "total", 11.5), ("peak memory", "peak_mb", 1.15)):
        target(
            f"Ten times the steps, 128²: {name}",
            [b[key] / a[key] for a, b in lengths],
            at_most=limit,
        )
    speed_up, difference = against_pycaputo()
    target(
        f"pycaputo's L1 / ours (answers differ by {difference:.0e})", [speed_up, ""], at_least=20
    )
    target("Start to first step / importing DOLFINx", ["", start_up()], at_most=3)
    print(
        f"\nAt 48³ the plain heat step took {1e3 * heat:.1f} ms, its solve {1e3 * krylov:.1f} ms,",
        end=" ",
    )
    print(f"and the fractional step {1e3 * cube[0]:.1f} and {1e3 * cube[1]:.1f} ms.")
