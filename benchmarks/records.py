"""Measurements that are made on request, as in: python benchmarks/run.py paper million."""

import time
from dataclasses import replace

import numpy as np
from heat import fractional_model
from timing import in_process, row, table

import fracdolfinx as fd

WALLS = {"all": fd.Dirichlet(0)}
MULTIGRID = {"pc_type": "gamg", "pc_mg_cycle_type": "w"}
# A longer run is not started once one has taken this long.
PATIENCE = 60


def warm_solve(model, grid, **method):
    """`fd.solve` after a short run, because a new installation compiles some loops as it steps."""
    fd.solve(model, fd.TimeGrid.uniform(1, 64), **method)
    return fd.solve(model, grid, **method)


def paper():
    """The timing cases of Jia, Wang and Zheng (2023), Tables 3 and 5, at h = 1/16."""
    cases = {
        "interval": (18, "t^2*sin(pi*x)", "0.5 + 0.25*t*sin(2*pi*x)", "1 + x*t/2"),
        "square": (
            15,
            "(t^2 + 1)*x*sin(pi*x)*y*sin(pi*y)",
            "where(x <= 0.5, where(y <= 0.5, 0.55, 0.45), where(y <= 0.5, 0.45, 0.75))",
            "1 + 0.5*x*y*t",
        ),
    }
    for shape, (top, exact, order, weight) in cases.items():
        terms = {"memory": fd.Caputo(order, weight), "diffusivity": 0.01, "boundary": WALLS}
        model = fd.Diffusion(fd.make_mesh(shape, 16), exact=exact, source="manufactured", **terms)
        last = dict.fromkeys(("soe", "fdac", "direct"), 0.0)
        table(f"Steps ({shape})", *(f"`{name}`, s" for name in last))
        for power in range(top % 2 + 8, top + 1, 2):
            cells = []
            for name in last:
                if name == "direct" and last[name] > PATIENCE:
                    cells.append("")
                    continue
                result = warm_solve(model, fd.TimeGrid.uniform(1, 2**power), history=name)
                last[name] = result.seconds["stepping"]
                cells.append(last[name])
            row(f"2^{power}", *cells)


def million():
    """A million unknowns in 3D for a thousand steps on two ranks."""
    began = time.perf_counter()
    found = in_process(ranks=2, shape="cube", cells=100, through="case", steps=1000, end=1)
    table("Unknowns", "Whole run, s", "Stepping, s", "Median step, ms", "Peak memory, MiB")
    row(
        101**3,
        time.perf_counter() - began,
        found["total"],
        1e3 * found["median"],
        round(found["peak_mb"]),
    )


def profile():
    """Where a step on the 48³ cube goes, through a case file."""
    found = in_process(ranks=2, task="parts", cells=48, through="case")
    parts = {
        "Krylov solve": ["linear.solve"],
        "Memory": ["memory.derivative"],
        "Residual and matrix": ["system.combine", "system.publish"],
        "Coefficients": ["evaluation.evaluate"],
        "Other exchanges and waiting": [
            "unknowns.to_owners",
            "unknowns.to_ghosts",
            "parallel.any_rank",
            "parallel.global_range",
        ],
    }
    runs = [found["one"], found["two"]]
    rows = {k: np.array([sum(r.get(f, 0) for f in fs) for r in runs]) for k, fs in parts.items()}
    whole = np.array([run["solve._guarded"] for run in runs])
    rows |= {"Other passes over the unknowns": whole - sum(rows.values()), "Step": whole}
    table("Mean ms a step", "One rank", "Two ranks")
    for name, times in rows.items():
        row(name, *(f"{ms:.2f}" for ms in times))


def stiff():
    """K = 1 and τ = 0.1."""
    table("Mesh", "Iterations a step", "ms a step", "Iterations with multigrid alone")
    for shape, power, sizes in (
        ("square", "²", (64, 256, 512, 1024)),
        ("cube", "³", (16, 32, 64, 96)),
    ):
        for cells in sizes:
            model = replace(fractional_model(fd.make_mesh(shape, cells), "case"), diffusivity=1)
            result = fd.solve(model, fd.TimeGrid.uniform(1, 10))
            multigrid = fd.solve(model, fd.TimeGrid.uniform(0.2, 2), solver=MULTIGRID)
            row(
                f"{cells}{power}",
                result.iterations / 10,
                round(100 * result.seconds["stepping"]),
                multigrid.iterations / 2,
            )


def schemes():
    """Error against time spent on u = (1 + t^0.5) x (1 − x) y (1 − y), which Q2 elements hold."""
    exact = "(1 + t^0.5)*x*(1 - x)*y*(1 - y)"
    model = fd.Diffusion(
        fd.make_mesh("square", 32, cell="tensor"),
        storage=0,
        memory=fd.Caputo("0.5 + 0.25*t"),
        exact=exact,
        source="manufactured",
        boundary=WALLS,
        degree=2,
    )
    names = ("l1", "l2-1sigma", "l2")
    table("Steps", *(f"`{name}`: error, seconds" for name in names))
    for steps in 4 ** np.arange(2, 7):
        grid = fd.TimeGrid.graded(1, steps, "auto")
        results = [warm_solve(model, grid, scheme=name) for name in names]
        row(steps, *(f"{r.error_l2_max:.1e}, {r.seconds['stepping']:.2g}" for r in results))
