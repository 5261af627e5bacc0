"""Ultraslow diffusion: with a Hadamard derivative a pulse spreads like a power of log t.

    D^γ u = u_xx on a long interval,   from a narrow pulse at t = 1

The pulse's variance grows by 2 (t − 1)^γ / Γ(1 + γ) with a Caputo derivative, and by
2 (log t)^γ / Γ(1 + γ) with a Hadamard derivative. In 10¹² time units the Hadamard pulse spreads
as far as the Caputo pulse does in 28, and a few hundred steps cover them all.
"""

import argparse
from math import gamma
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import fracdolfinx as fd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("results/ultraslow_hadamard"))
parser.add_argument("--quick", action="store_true", help="a coarse mesh and few steps")
args = parser.parse_args()
cells, steps = (400, 100) if args.quick else (1600, 400)
order = 0.5

domain = fd.make_mesh("interval", cells, bounds=[(-100, 100)])
x = ufl.SpatialCoordinate(domain.mesh)[0]


def spreading(derivative, grid):
    """How much the variance ∫ x² u dx has grown at each time level."""
    pulse = "exp(-x^2/2) / sqrt(2*pi)"
    model = fd.Diffusion(domain, storage=0, memory=derivative, initial=pulse, degree=2)
    variances = []
    for state in fd.evolve(model, grid):
        # state.u is one DOLFINx function throughout, so the form is compiled once.
        if state.step == 0:
            variance = fem.form(x**2 * state.u * ufl.dx)
        variances.append(domain.comm.allreduce(fem.assemble_scalar(variance), op=MPI.SUM))
    return np.array(variances) - variances[0]


# Each derivative has its own clock, t − 1 or log t, and wants a grid that is graded on that clock.
graded = (np.arange(steps + 1) / steps) ** 3
caputo_clock, hadamard_clock = 200 * graded, np.log(1e12) * graded
cases = {
    "Caputo": (fd.Caputo(order), fd.TimeGrid(1 + caputo_clock), caputo_clock),
    "Hadamard": (fd.Hadamard(order), fd.TimeGrid(np.exp(hadamard_clock)), hadamard_clock),
}
growths = {name: spreading(derivative, grid) for name, (derivative, grid, _) in cases.items()}

if domain.comm.rank == 0:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, (_, grid, clock) in cases.items():
        theory = 2 * clock**order / gamma(1 + order)
        axes.semilogx(grid.points, growths[name], linewidth=3, label=name)
        (dashes,) = axes.semilogx(grid.points, theory, "k--", linewidth=1)
        print(
            f"{name}: by t = {grid.end:.3g} theory has {theory[-1]:.4f}, "
            f"growth = {growths[name][-1]:.4f}"
        )
    dashes.set_label("theory")
    axes.set(xlabel="t", ylabel="growth of the variance", title=f"Spreading at order {order}")
    axes.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "ultraslow_hadamard.png", dpi=130)
