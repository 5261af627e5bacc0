"""The cost of a step, as ratios beside their targets."""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx import mesh
from heat import ROUTES, STEPS, fractional_model, plain_heat
from picture import CELLS, relaxation
from timing import in_process, median_steps, row, step_seconds, table, target, wall_seconds

import fracdolfinx as fd

GRID = fd.TimeGrid.uniform(1, STEPS)
MESHES = {"48³": ("cube", 48), "256²": ("square", 256), "16²": ("square", 16)}


def against_heat(shape, cells, steps):
    domain, solves = fd.make_mesh(shape, cells), []
    runs = {route: fd.evolve(fractional_model(domain, route), GRID) for route in ROUTES}
    seconds = median_steps(runs | {"heat": plain_heat(domain, solves)}, steps)
    return np.array([seconds[route] for route in ROUTES]), seconds["heat"], np.median(solves)


def fdac_against_heat():
    """Its work comes in bursts, so the mean over a whole run is the fair figure."""
    domain = fd.make_mesh("square", 256)
    runs = {r: fd.evolve(fractional_model(domain, r), GRID, history="fdac") for r in ROUTES}
    seconds = step_seconds(runs | {"heat": plain_heat(domain, [])}, STEPS)
    return [seconds[route].mean() / np.median(seconds["heat"]) for route in ROUTES]


def other_memories():
    """A distributed order, and an order by region, each against one order for the whole mesh."""
    square = fd.make_mesh("square", 256).mesh
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    layers = (5 * mesh.compute_midpoints(square, 2, cells)[:, 1]).astype(np.int32) % 2
    model = fractional_model(fd.Domain(square, mesh.meshtags(square, 2, cells, layers)), "case")
    orders = {
        "one": 0.5,
        "distributed": fd.DistributedOrder(lambda g: 1),
        "regions": {0: 0.8, 1: 0.4},
    }
    runs = {k: fd.evolve(replace(model, memory=fd.Caputo(g)), GRID) for k, g in orders.items()}
    seconds = median_steps(runs, 256)
    return seconds["distributed"] / seconds["one"], seconds["regions"] / seconds["one"]


def ten_times_the_steps():
    domain, steps, times, memories = fd.make_mesh("square", 128), {"few": 512, "many": 5120}, [], []
    for route in ROUTES:
        model = fractional_model(domain, route)
        runs = {name: fd.evolve(model, fd.TimeGrid.uniform(1, n)) for name, n in steps.items()}
        seconds = step_seconds(runs, steps, turns=32)
        times.append(seconds["many"].sum() / seconds["few"].sum())
        job = {"shape": "square", "cells": 128, "through": route, "end": 1}
        few, many = (in_process(**job, steps=n)["peak_mb"] for n in steps.values())
        memories.append(many / few)
    return times, memories


def against_l1(scheme, shape, cells):
    domain, ratios = fd.make_mesh(shape, cells), []
    for route in ROUTES:
        model = fractional_model(domain, route, varies_in_space=scheme == "l2")
        seconds = median_steps({s: fd.evolve(model, GRID, scheme=s) for s in ("l1", scheme)}, STEPS)
        ratios.append(seconds[scheme] / seconds["l1"])
    return ratios


def against_pycaputo():
    """D^0.5 u = u_xx with linear elements, which for pycaputo is the system D u = −M⁻¹A u."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import L1
    from pycaputo.stepping import evolve

    steps, cells = 4096, CELLS
    x = np.arange(1, cells) / cells
    neighbours, identity = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1), np.eye(cells - 1)
    operator = (
        np.linalg.solve((4 * identity + neighbours) / 6, neighbours - 2 * identity) * cells**2
    )

    def theirs():
        method = L1(
            ds=(CaputoDerivative(0.5),) * len(x),
            control=make_fixed_controller(1 / steps, tstart=0.0, nsteps=steps),
            source=lambda t, y: operator @ y,
            source_jac=lambda t, y: operator,
            y0=(np.sin(np.pi * x),),
        )
        *_, last = evolve(method, dtinit=1 / steps)
        return last.y

    def ours(model, grid):
        u = fd.solve(model, grid).u
        return u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])][1:-1]

    def python():
        return ours(relaxation(), fd.TimeGrid.uniform(1, steps))

    def case():
        read = fd.read_case(Path(__file__).with_name("relaxation.toml"))
        return ours(read.model, read.grid)

    # The median of three leaves out the compiling that a new installation does once.
    answers, seconds = {}, {theirs: [], python: [], case: []}
    for program in [*seconds] * 3:
        began = time.perf_counter()
        answers[program] = program()
        seconds[program].append(time.perf_counter() - began)
    slow, *fast = np.median([*seconds.values()], axis=1)
    reference, *found = answers.values()
    return slow / np.array(fast), np.abs(found - reference).max() / reference.max()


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


def short_runs():
    """The seconds and the peak memory of each route's whole process, over the plain program's."""
    found = {name: [] for name in ("heat", *ROUTES)}
    for through in [*found] * 2:
        began = time.perf_counter()
        peak = in_process(task="short_run", cells=64, through=through)
        found[through].append([time.perf_counter() - began, peak])
    plain, *ours = np.min([*found.values()], axis=1)
    return (ours / plain).T


def main():
    table("Ratio", "Python", "Case file", "Target")
    cube, heat, krylov = against_heat("cube", 48, 192)
    target("Fractional step / plain heat step, 48³", cube / heat, at_most=0.3)
    met = "" if np.all(cube / krylov <= [1.1, 1.0]) else " MISSED"
    row("Fractional step / the heat step's Krylov solve, 48³", *cube / krylov, f"≤ 1.1, 1{met}")
    seconds, peaks = short_runs()
    target("20 steps on 64³, whole process / the plain heat program", seconds, at_most=0.7)
    target("The same, peak memory", peaks, at_most=1.5)
    for cells, limit in ((256, 0.8), (16, 2.5)):
        square, plain, _ = against_heat("square", cells, STEPS)
        target(f"Fractional step / plain heat step, {cells}²", square / plain, at_most=limit)
    target("`fdac` step / plain heat step, 256²", fdac_against_heat(), at_most=4)
    for scheme in ("l2", "l2-1sigma"):
        for size, box in MESHES.items():
            target(f"`{scheme}` step / `l1` step, {size}", against_l1(scheme, *box), at_most=1.3)
    distributed, regions = other_memories()
    row("Distributed order / one order, 256²", "", distributed, "")
    row("Five layers with their own orders / one order, 256²", "", regions, "")
    speed_ups, ceilings = np.transpose(
        [in_process(ranks=2, task="two_ranks", cells=48, through=route) for route in ROUTES]
    )
    target("One rank / two ranks, 48³", speed_ups, at_least=1.6)
    row("One rank / two separate half cubes that meet once a step", *ceilings, "")
    target("The speed of two ranks / that of those half cubes", speed_ups / ceilings, at_least=0.95)
    times, memories = ten_times_the_steps()
    target("Ten times the steps, 128²: time", times, at_most=11.5)
    target("Ten times the steps, 128²: peak memory", memories, at_most=1.15)
    speed_ups, difference = against_pycaputo()
    target(f"pycaputo's L1 / ours (answers differ by {difference:.0e})", speed_ups, at_least=20)
    target("Start to first step / importing DOLFINx", ["", start_up()], at_most=3)
    print(
        f"\nAt 48³ the plain heat step took {1e3 * heat:.1f} ms, its solve {1e3 * krylov:.1f} ms,",
        end=" ",
    )
    print(f"and the fractional step {1e3 * cube[0]:.1f} and {1e3 * cube[1]:.1f} ms.")
