"""The fast solver for the fractional Laplacian against dense ones, and how its cost grows."""

import math
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
from scipy import linalg
from scipy.sparse.linalg import cg
from threadpoolctl import threadpool_limits
from timing import step_seconds

import fracdolfinx as fd
from fracdolfinx.operators.ellam.traceback import line_matrix
from fracdolfinx.operators.laplacian.entries import toeplitz_entries
from fracdolfinx.verification.ellam import example
from fracdolfinx.verification.superdiffusion import centred_box

PLAIN_CG = {"ksp_type": "cg", "pc_type": "none"}


def against_dense(level: int = 9, steps: int = 500) -> None:
    """Example 7.1. The dense solvers are bare NumPy loops; ours is `fd.solve` with its setup."""
    model, pulse = example("7.1", 1.5, level, MPI.COMM_SELF)
    h, step, n = 2.0**-level, 1 / steps, 3 * 2**level - 1
    column = step * pulse.weight * toeplitz_entries(1.5, [h], [n - 1])
    column[:2] += h * np.array([2 / 3, 1 / 6]) + step * pulse.diffusivity * np.array([2, -1]) / h
    matrix = linalg.toeplitz(column)
    traceback = h * line_matrix(np.arange(n + 2) - step / h, n + 2)[1:-1, 1:-1]

    def dense(solve: Callable, count: int = steps) -> tuple[float, np.ndarray]:
        u = pulse(np.linspace(-1, 2, n + 2)[None, 1:-1], 0.0)
        began = time.process_time()
        for _ in range(count):
            u = solve(traceback @ u, u)
        return (time.process_time() - began) * steps / count, u

    def ours(solver: dict) -> tuple[float, np.ndarray]:
        fd.solve(model, fd.TimeGrid.uniform(step, 1), advection="ellam", solver=solver)
        began = time.process_time()
        result = fd.solve(model, fd.TimeGrid.uniform(1, steps), advection="ellam", solver=solver)
        seconds = time.process_time() - began
        order = np.argsort(result.u.function_space.tabulate_dof_coordinates()[:, 0])
        return seconds, result.u.x.array[order][1:-1]

    factors = linalg.cho_factor(matrix)
    runs = {
        "FFT, CG with the sine preconditioner (the default)": ours({}),
        "FFT, plain CG": ours(PLAIN_CG),
        "Dense, plain CG": dense(lambda load, u: cg(matrix, load, x0=u, rtol=1e-10)[0]),
        "Dense, factorised once (not counted)": dense(
            lambda load, u: linalg.cho_solve(factors, load, check_finite=False)
        ),
    }
    fast, answer = next(iter(runs.values()))
    print(f"Example 7.1, h = 2^-{level}, {steps} steps: {fast:.2f} s of CPU by default.\n")
    print("| Solver | Time over the default's | Greatest difference in u |\n|---|---|---|")
    for name, (seconds, u) in runs.items():
        print(f"| {name} | {seconds / fast:.3g} | {np.abs(u - answer).max():.0e} |")
    seconds, _ = dense(lambda load, u: np.linalg.solve(matrix, load), count=10)
    print(f"| Dense, Gaussian elimination at every step (10 timed) | {seconds / fast:.3g} | |")


def peak_memory() -> int:
    """Linux's high-water mark, or the present size: ru_maxrss would inherit the parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return psutil.Process().memory_info().rss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def _measure(level: int) -> tuple[float, int, float]:
    """In a fresh process: seconds and iterations a step, and the peak memory that the run adds."""
    model, _ = example("7.1", 1.5, 3, MPI.COMM_SELF)
    grid = fd.TimeGrid.uniform(0.02, 10)
    fd.solve(model, grid, advection="ellam")
    before = psutil.Process().memory_info().rss
    domain = fd.make_mesh("interval", 2**level, bounds=[(-1, 2)], comm=MPI.COMM_SELF)
    model = replace(model, domain=domain)
    clock = [time.process_time() for _ in fd.evolve(model, grid, advection="ellam")]
    peak = peak_memory() - before
    iterations = fd.solve(model, fd.TimeGrid.uniform(0.002, 1), advection="ellam").iterations
    return float(np.median(np.diff(clock))), iterations, peak


def growth(levels: tuple[int, ...] = (14, 16, 18, 20)) -> None:
    """Example 7.1 on finer meshes."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        measured = list(pool.map(_measure, levels))
    print("| Unknowns | ms a step | Over n log n, first = 1 | Iterations | Peak bytes an unknown |")
    print("|---|---|---|---|---|")
    unit = measured[0][0] / (2 ** levels[0] * levels[0])
    for level, (seconds, iterations, peak) in zip(levels, measured, strict=True):
        relative = seconds / (2**level * level) / unit
        cells = f"{1e3 * seconds:.3g} | {relative:.2f} | {iterations} | {peak / 2**level:.0f}"
        print(f"| 2^{level} | {cells} |")


def _box(dim: int, cells: int, velocity: list | None = None) -> fd.Diffusion:
    return fd.Diffusion(
        centred_box(dim, cells, MPI.COMM_SELF),
        diffusivity=0.0,
        velocity=velocity,
        fractional_laplacian=fd.FractionalLaplacian(1.5),
        initial="exp(-30 * (x**2 + y**2 + z**2))",
        source=1.0,
    )


def iterations() -> None:
    """Of a stiff step."""
    print("| Cells | Iterations | Plain CG's |\n|---|---|---|")
    for dim, cells in ((1, 256), (1, 4096), (2, 32), (2, 256), (3, 16), (3, 48)):
        model, one = _box(dim, cells), fd.TimeGrid.uniform(1.0, 1)
        counts = [fd.solve(model, one, solver=solver).iterations for solver in ({}, PLAIN_CG)]
        print(f"| {cells}^{dim} | {counts[0]} | {counts[1]} |")


def traceback() -> None:
    """What ELLAM adds to a step when the traceback matrix is kept, and when it is rebuilt."""
    flows = {
        "steady rotation": ["-y", "x", "0.3 * x"],
        "uniform, changing": ["1 + t", "t", "t"],
        "rotation, changing": ["-y * (1 + t)", "x", "0.3 * x"],
    }
    print(f"| Time of a step over one without flow | {' | '.join(flows)} |\n|---|---|---|---|")
    for dim, cells in ((2, 256), (3, 24)):
        base = replace(_box(dim, cells), boundary={"all": fd.Dirichlet(0.0)}, source=0.0)
        # A source would cut each step into many.
        grid = fd.TimeGrid.uniform(0.4, 6)
        runs = {
            name: fd.evolve(replace(base, velocity=flow and flow[:dim]), grid, advection="ellam")
            for name, flow in ({"none": None} | flows).items()
        }
        # The first step's matrix is built in the set-up.
        seconds = [np.median(s[1:]) for s in step_seconds(runs, 6, turns=6).values()]
        ratios = " | ".join(f"{s / seconds[0]:.3g}" for s in seconds[1:])
        print(f"| {cells}^{dim} cells, {math.ceil(1e3 * seconds[0])} ms | {ratios} |")


def main() -> None:
    """Print the tables."""
    with threadpool_limits(1):
        for table in (against_dense, growth, iterations, traceback):
            table()
            print(flush=True)
