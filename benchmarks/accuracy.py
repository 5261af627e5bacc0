"""How soon each scheme reaches a given error: `radau` against `l2` on its best grid."""

import os
from functools import partial
from pathlib import Path

import numpy as np
from timing import row, table, target

import fracdolfinx as fd

ROOT = Path(__file__).parents[1]
OUTLET_TIMES = np.linspace(0, 3, 601)


def column(strip):
    """Péclet number 500, on 400 cells; the strip has 50 nodes across."""
    domain = fd.make_mesh("square", [400, 49], bounds=[(0, 1), (0, 0.1225)]) if strip else None
    return fd.Diffusion(
        domain or fd.make_mesh("interval", 400),
        memory=fd.Caputo(0.6, 0.1),
        velocity=[1, 0] if strip else 1,
        diffusivity=0.002,
        boundary={"xmin": fd.Inflow(1)},
    )


def subdiffusion(shape, cells):
    """An order γ(x,t), in a closed box."""
    return fd.Diffusion(
        fd.make_mesh(shape, cells),
        storage=0,
        memory=fd.Caputo("0.5 + 0.3*t*sin(2*pi*x)"),
        diffusivity=0.1,
        initial="cos(pi*x)",
    )


def outlet(model, steps, grading=1, **options):
    """The breakthrough curve, also between levels, and the stepping time."""
    probes = {"outlet": [1, 0.06][: model.domain.dim]}
    result = fd.solve(model, fd.TimeGrid.graded(3, steps, grading), probes=probes, **options)
    return result.probes_at(OUTLET_TIMES)["outlet"], result.seconds["stepping"]


def final(model, steps, grading, **options):
    """u at t = 1, and the stepping time."""
    result = fd.solve(model, fd.TimeGrid.graded(1, steps, grading), **options)
    return result.u.x.array, result.seconds["stepping"]


def fewest_steps(run, reference, error, steps, rate):
    """The steps, to 3%, with which `run(steps)` errs by `error`; and its time with them."""
    for _ in range(6):
        values, seconds = run(steps)
        factor = (np.abs(values - reference).max() / error) ** (1 / rate)
        if 0.97 < factor <= 1 or (factor <= 1 and int(np.ceil(steps * factor)) == steps):
            break
        steps = int(np.ceil(steps * factor * 1.005))
    else:
        return fewest_steps(run, reference, error, steps + 1, 10 * rate)
    return steps, seconds


def compare(name, measure, model, twin, error, gradings, goal):
    """A row. Each scheme's grid is chosen on `twin`, the problem in 1D, and checked on `model`."""
    fine = {"stages": 5, "tolerance": 1e-11, "grading": 1 if measure is outlet else 6}
    steps = 150 if measure is outlet else 24
    references = {m: measure(m, steps, **fine)[0] for m in {twin: 0, model: 0}}
    cells, times = [], []
    for options, first, rate in [
        ({"scheme": "l2"}, 500, 2),
        ({"stages": 3}, 40, 4),
        ({"stages": 4}, 20, 5),
    ]:
        runs = {r: partial(measure, twin, grading=r, **options) for r in gradings}
        counts = {
            r: fewest_steps(run, references[twin], error, first, rate)[0] for r, run in runs.items()
        }
        grading = min(counts, key=counts.get)
        run = partial(measure, model, grading=grading, **options)
        steps, seconds = fewest_steps(run, references[model], error, counts[grading], rate)
        times.append(np.median([seconds, *(run(steps)[1] for _ in range(2 * (seconds < 3)))]))
        cells.append(f"{steps}, r = {grading}: {times[-1]:.3g} s")
    target(
        " | ".join([name, f"{error:.0e}", *cells]), [times[0] / t for t in times[1:]], at_least=goal
    )


def tritium():
    """The fit of `demos/tritium.toml`, if TRITIUM names its data file."""
    if not (path := os.environ.get("TRITIUM")):
        print("\nSet TRITIUM to the data file of demos/tritium.toml to time its fit.")
        return
    case = fd.read_case(ROOT / "demos" / "tritium.toml")
    data = fd.read_data(path, case.probes)
    bounds = {"g": (0.1, 1.0), "w": (0.1, 5.0), "D": (0.001, 1.0)}
    table("Tritium fit", "Steps", "g", "w", "D", "RMSE", "Runs", "Seconds")
    grids = {
        "`radau`, converged": ({"stages": 5}, fd.TimeGrid.adaptive(7.755, 1e-6)),
        "`l2`": ({"scheme": "l2"}, fd.TimeGrid.uniform(7.755, 1000)),
        "`radau`": ({"stages": 3}, fd.TimeGrid.uniform(7.755, 30)),
    }
    for name, (options, grid) in grids.items():
        fit = fd.fit(case.model, grid, data, bounds, method=fd.Method(**options))
        values = [f"{value:.5g}" for value in (*fit.values.values(), fit.rmse)]
        row(name, fit.grid.steps, *values, fit.trials, fit.seconds)


def main():
    """Stepping time at equal error."""
    table(
        "Problem", "Error", "`l2`", "3 stages", "4 stages", "Sooner, 3 stages", "4 stages", "Target"
    )
    line, rod = column(strip=False), subdiffusion("interval", 64)
    compare("Column", outlet, line, line, 1e-4, (1, 1.2), 10)
    compare("Column as a strip", outlet, column(strip=True), line, 1e-4, (1, 1.2), 10)
    gradings = (1.5, 2, 2.5, 3, 4, 5)
    compare("Subdiffusion, 128²", final, subdiffusion("square", 128), rod, 1e-6, gradings, 4)
    compare("Subdiffusion, 32³", final, subdiffusion("cube", 32), rod, 1e-6, gradings, 4)
    tritium()
