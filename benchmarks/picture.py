"""Error against time for every scheme and for pycaputo, on D^0.5 u = u_xx with 63 unknowns."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erfcx
from timing import row, table

import fracdolfinx as fd

PATH = Path(__file__).parents[1] / "docs" / "images" / "accuracy.png"
CELLS = 64
X = np.arange(1, CELLS) / CELLS
# sin πx is a mode of the mesh too, so the error in space can be left out.
RATE = 6 * CELLS**2 * (1 - np.cos(np.pi / CELLS)) / (2 + np.cos(np.pi / CELLS))
EXACT = erfcx(RATE) * np.sin(np.pi * X)


def relaxation():
    """The problem."""
    return fd.Diffusion(
        fd.make_mesh("interval", CELLS),
        storage=0,
        memory=fd.Caputo(0.5),
        initial="sin(pi*x)",
        boundary={"all": fd.Dirichlet(0)},
    )


def ours(steps, grading, **options):
    """u at t = 1."""
    u = fd.solve(relaxation(), fd.TimeGrid.graded(1, steps, grading), tolerance=1e-12, **options).u
    return u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])][1:-1]


def theirs(steps, grading, name):
    """The same, as the system D u = −M⁻¹A u."""
    from pycaputo.controller import GradedController
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    neighbours, identity = np.eye(len(X), k=1) + np.eye(len(X), k=-1), np.eye(len(X))
    operator = CELLS**2 * np.linalg.solve(
        (4 * identity + neighbours) / 6, neighbours - 2 * identity
    )
    widths = np.diff(np.linspace(0, 1, steps + 1) ** grading)
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(0.5),) * len(X),
        control=GradedController(tstart=0.0, tfinal=1.0, nsteps=steps, timesteps=widths),
        source=lambda t, y: operator @ y,
        source_jac=lambda t, y: operator,
        y0=(np.sin(np.pi * X),),
    )
    *_, last = evolve(method, dtinit=widths[0])
    return last.y


def curve(run, counts):
    """The seconds and the errors, with the grading that is best for the most steps but two."""
    grading = min((1, 1.5, 2, 3, 4, 5, 6), key=lambda r: np.abs(run(counts[-3], r) - EXACT).max())
    points = []
    for steps in counts:
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            error = np.abs(run(steps, grading) - EXACT).max()
            seconds.append(time.perf_counter() - began)
        points.append((np.median(seconds), error))
    return np.transpose(points)


def main():
    """Draw the picture of the manual. Times include the set-up."""
    many, few = 4 ** np.arange(2, 8), 2 ** np.arange(2, 9)
    runs = {
        f"pycaputo {n}": (partial(theirs, name=n), 2 ** np.arange(5, 12))
        for n in ("Trapezoidal", "L1")
    }
    runs |= {name: (partial(ours, scheme=name), many) for name in ("l1", "l2-1sigma", "l2")}
    runs |= {f"radau, {s} stages": (partial(ours, stages=s), few) for s in (2, 3, 5)}
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    table("Method", "Seconds at the most steps", "Error")
    for label, (run, counts) in runs.items():
        seconds, errors = curve(run, counts.tolist())
        axes.loglog(seconds, errors, "s--" if "pycaputo" in label else "o-", label=label, ms=4)
        row(label, seconds[-1], errors[-1])
    axes.set(xlabel="seconds", ylabel="greatest error at t = 1")
    figure.legend(loc="outside right center")
    figure.savefig(PATH, dpi=100)
