"""The steps and the errors of adaptive runs.

For D^γ u = −u up to t = 10⁴ they stand beside the best graded grid.
The graded grid is given every advantage: its grading is the best of several, and its number of
steps is the least, to about 1%, that matches the adaptive run's greatest error.
"""

import numpy as np
from pymittagleffler import mittag_leffler

import fracdolfinx as fd

END, TOLERANCE = 1e4, 1e-4
GRADINGS = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16)
ROUGH = {"memory": fd.Caputo(0.5), "initial": 1, "boundary": {"all": fd.Dirichlet(0)}}
FLOW = {"velocity": 1, "boundary": {"xmin": fd.Inflow(1)}}
PLUME = {"initial": "exp(-((x - 0.15) / 0.04)^2)", "boundary": {"xmin": fd.Dirichlet(0)}}
FISHER = {"diffusivity": 4e-4, "source": "u*(1 - u)", "initial": "exp(-(x / 0.05)^2)"}
FIELDS = {
    "Subdiffusion from u = 1 with u = 0 on the boundary": (10, ROUGH | {"storage": 0}),
    "The same beside u_t": (10, ROUGH),
    "A column at Péclet number 50": (
        20,
        FLOW | {"memory": fd.Caputo(0.6, 0.5), "diffusivity": 0.02},
    ),
    "A column at Péclet number 500": (
        2,
        FLOW | {"memory": fd.Caputo(0.6, 0.05), "diffusivity": 2e-3},
    ),
    "A plume that travels 17 widths": (0.7, PLUME | {"velocity": 1, "diffusivity": 1e-4}),
    "A Fisher-KPP front": (20, FISHER),
}


def measure(order, scheme, grid):
    """The result, and its greatest error at any level."""
    domain = fd.make_mesh("interval", 1)
    model = fd.Diffusion(domain, storage=0, memory=fd.Caputo(order), reaction=1, initial=1)
    result = fd.solve(model, grid, scheme=scheme, probes={"u": 0})
    exact = mittag_leffler(-(result.times**order), order, 1).real
    return result, np.abs(result.probes["u"] - exact).max()


def best_graded(order, scheme, target, steps):
    """The (steps, grading) that reach the target error, from a first guess at the steps."""
    for _ in range(8):
        errors = {r: measure(order, scheme, fd.TimeGrid.graded(END, steps, r))[1] for r in GRADINGS}
        grading = min(errors, key=errors.get)
        factor = (errors[grading] / target) ** (1 / ((2 if scheme == "l1" else 3) - order))
        if abs(factor - 1) < 0.01:
            break
        steps = round(steps * factor)
    return steps, grading


def against_finer_steps(terms, end, scheme, tolerance=1e-3):
    """The steps on an interval, and their error / tolerance beside steps a quarter as long."""
    model = fd.Diffusion(fd.make_mesh("interval", 200), **terms)
    options = {"scheme": scheme, "probes": {str(x): x for x in np.linspace(0, 1, 41)}}
    run = fd.solve(model, fd.TimeGrid.adaptive(end, tolerance), **options)
    times = np.interp(np.arange(4 * run.steps + 1) / 4, np.arange(run.steps + 1), run.times)
    fine = fd.solve(model, fd.TimeGrid(times), **options)
    # Within the first instants, the finer run has not yet forgotten its own start.
    later = run.times > 1e-6 * end
    error = max(np.abs(u - fine.probes[name][::4])[later].max() for name, u in run.probes.items())
    return run.steps, error / tolerance


def main():
    print("| Scheme | γ | Error / tolerance | Steps | Rejected | Graded steps | Grading |")
    print("|---|---|---|---|---|---|---|")
    for scheme in ("l1", "l2"):
        for order in (0.3, 0.5, 0.8):
            result, error = measure(order, scheme, fd.TimeGrid.adaptive(END, TOLERANCE))
            graded = best_graded(order, scheme, error, result.steps)
            row = (
                scheme,
                order,
                f"{error / TOLERANCE:.2f}",
                result.steps,
                result.rejected,
                *graded,
            )
            print("|", " | ".join(map(str, row)), "|", flush=True)
    print("\n| Problem | `l2` steps | Error / tolerance | `radau` steps | Error / tolerance |")
    print("|---|---|---|---|---|")
    for name, (end, terms) in FIELDS.items():
        found = (against_finer_steps(terms, end, scheme) for scheme in ("l2", "radau"))
        print(f"| {name} |", *(f"{steps} | {error:.2g} |" for steps, error in found), flush=True)
