"""How soon each scheme reaches a given error: `radau` against `l2` on its best grid."""

import math
import os
from functools import partial
from itertools import count, product
from pathlib import Path

import numpy as np
from timing import row, table

import fracdolfinx as fd

ROOT = Path(__file__).parents[1]
OUTLET_TIMES = np.linspace(0, 3, 601)
# The options, a first guess at the steps, and the rate.
SCHEMES = {"`l2`": ({"scheme": "l2"}, 500, 2)}
SCHEMES |= {f"{stages} stages": ({"stages": stages}, 30, stages + 1) for stages in (3, 4, 5)}
PULSE, END = 3.102, 7.755
LADDER = (10, 15, 20, 30, 45, 70, 100, 150, 220, 330, 500, 750, 1100, 1600)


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
    """The breakthrough curve, also between levels; and the seconds."""
    probes = {"outlet": [1, 0.06][: model.domain.dim]}
    result = fd.solve(model, fd.TimeGrid.graded(3, steps, grading), probes=probes, **options)
    return result.probes_at(OUTLET_TIMES)["outlet"], result.seconds


def final(model, steps, grading, **options):
    """u at t = 1, and the seconds."""
    result = fd.solve(model, fd.TimeGrid.graded(1, steps, grading), **options)
    return result.u.x.array, result.seconds


def fewest_steps(run, reference, error, steps, rate):
    """The steps, to about 3%, with which `run(steps)` errs by `error`."""
    for attempt in count():
        factor = (np.abs(run(steps)[0] - reference).max() / error) ** (1 / rate)
        needed = math.ceil(steps * factor * 1.002)
        if factor <= 1 and (factor > 0.97 or needed >= steps or attempt > 4):
            return steps
        steps = needed


def compare(name, measure, model, twin, error, gradings, goal):
    """Rows. Each scheme's grading is chosen on `twin`, the problem in 1D."""
    fine = (100, 1) if measure is outlet else (20, 6)
    exact, exact_twin = (measure(m, *fine, stages=5, tolerance=1e-11)[0] for m in (model, twin))
    runs = {}
    for label, (options, first, rate) in SCHEMES.items():
        # Only equal steps share a factorisation.
        choices = (1,) if measure is outlet and "stages" in options else gradings
        on_twin = {r: partial(measure, twin, grading=r, **options) for r in choices}
        counts = {r: fewest_steps(on_twin[r], exact_twin, error, first, rate) for r in choices}
        grading = min(counts, key=counts.get)
        run = partial(measure, model, grading=grading, **options)
        runs[label] = (run, fewest_steps(run, exact, error, counts[grading], rate), grading)
    turns = [[run(steps)[1] for run, steps, _ in runs.values()] for _ in range(3)]
    stepping = np.median([[seconds["stepping"] for seconds in turn] for turn in turns], axis=0)
    whole = np.median([[sum(seconds.values()) for seconds in turn] for turn in turns], axis=0)
    verdict = f"≥ {goal}" + " MISSED" * bool(stepping[0] / stepping.min() < goal)
    for i, (label, (_, steps, grading)) in enumerate(runs.items()):
        gains = (stepping[0] / stepping[i], whole[0] / whole[i], "") if i else ("", "", verdict)
        row("" if i else f"{name}, to {error:.0e}", label, steps, grading, stepping[i], *gains)


def tritium():
    """The fit of `demos/tritium.toml`, with every value right to 5% of its standard error."""
    if not (path := os.environ.get("TRITIUM")):
        print("\nSet TRITIUM to the data file of demos/tritium.toml to time its fit.")
        return
    case = fd.read_case(ROOT / "demos" / "tritium.toml")
    data = fd.read_data(path, case.probes)
    bounds = {"g": (0.1, 1.0), "w": (0.1, 5.0), "D": (0.001, 1.0)}

    def fit(grid, **options):
        return fd.fit(case.model, grid, data, bounds, method=fd.Method(**options), check_grid=False)

    def restarted(steps, grading):
        """Graded from the start, and again from the end of the pulse."""
        first, second = (fd.TimeGrid.graded(1, steps * n // 5, grading).points for n in (2, 3))
        return fd.TimeGrid([*(PULSE * first), *(PULSE + (END - PULSE) * second[1:])])

    best = fit(restarted(100, 3), stages=5)
    table("Tritium fit", "Steps", "Grading", "Seconds", "Sooner by", "Target")
    baseline = None
    for label, (options, _, _) in SCHEMES.items():
        for steps, grading in product(LADDER[0 if "stages" in options else 6 :], (1.5, 2, 3)):
            found = fit(restarted(steps, grading), **options)
            if all(
                abs(found.values[k] - v) < 0.05 * best.stderr[k] for k, v in best.values.items()
            ):
                break
        seconds = np.median([fit(found.grid, **options).seconds for _ in range(3)])
        row(
            label, steps, grading, seconds, *((baseline / seconds, "") if baseline else ("", "≥ 3"))
        )
        baseline = baseline or seconds


def main():
    """Stepping time at equal error."""
    table("Problem", "Scheme", "Steps", "Grading", "Seconds", "Sooner by", "With set-up", "Target")
    line, rod = column(strip=False), subdiffusion("interval", 64)
    compare("Column", outlet, line, line, 1e-4, (1, 1.2, 1.4), 10)
    compare("Strip", outlet, column(strip=True), line, 1e-4, (1, 1.2, 1.4), 10)
    gradings = (1.5, 2, 2.5, 3, 4, 5)
    compare("Subdiffusion, 128²", final, subdiffusion("square", 128), rod, 1e-6, gradings, 4)
    compare("Subdiffusion, 32³", final, subdiffusion("cube", 32), rod, 1e-6, gradings, 4)
    tritium()
