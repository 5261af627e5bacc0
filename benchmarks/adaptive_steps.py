"""Adaptive steps beside the best graded grid, for D^γ u = −u up to t = 10⁴.

The graded grid is given every advantage: its grading is the best of several, and its number of
steps is the least, to about 1%, that matches the adaptive run's greatest error.
"""

import numpy as np
from pymittagleffler import mittag_leffler

import fracdolfinx as fd

END, TOLERANCE = 1e4, 1e-4
GRADINGS = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16)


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


if __name__ == "__main__":
    main()
