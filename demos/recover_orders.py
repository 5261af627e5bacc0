"""The orders of two regions, recovered from noisy probes. The data are SYNTHETIC.

    u_t + D^γ u − ∇·(K∇u) = 0 in a sand aquifer with a clay layer,   u = 1 along the river

A tracer enters from the river, and three wells record it. The sand and the clay each have an order
of their own. Here the "measurements" are made with known orders, so that the answer can be
checked; with real ones, `fd.read_data("wells.csv", wells)` takes the place of that part.
"""

import argparse
from pathlib import Path

import numpy as np

import fracdolfinx as fd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("results/recover_orders"))
parser.add_argument("--quick", action="store_true", help="few steps")
args = parser.parse_args()
steps = 40 if args.quick else 200

# A parameter is a name in an expression. Each region's order is one here.
truth = {"g_sand": 0.8, "g_clay": 0.4}
model = fd.Diffusion(
    fd.read_mesh(Path(__file__).parents[1] / "meshes" / "aquifer.msh"),
    memory=fd.Caputo(order={"sand": "g_sand", "clay": "g_clay"}, weight=2.0),
    diffusivity={"sand": 0.1, "clay": 0.02},
    boundary={"river": fd.Dirichlet(1.0)},
    parameters=truth,
)
wells = {"deep sand": (0.4, 0.25), "clay": (0.2, 0.68), "shallow sand": (0.5, 0.9)}
method = fd.Method(scheme="l2")

# The synthetic data come from four times as many steps as the fit will use. Data made on the
# fit's own grid would share its error, and make it look better than it is.
fine = fd.solve(model, fd.TimeGrid.graded(10.0, 4 * steps, 2.0), method=method, probes=wells)
times, noise = np.linspace(0.25, 10.0, 40), 0.005
random = np.random.default_rng(1)  # Seeded, so that every rank draws the same noise.
readings = {
    name: np.interp(times, fine.times, values) + random.normal(0, noise, len(times))
    for name, values in fine.probes.items()
}
data = fd.Measurements.at_probes(wells, times, readings, sigma=noise)

# The search starts with no idea that the regions differ. The times of the data need not be levels
# of the grid. If the grid were too coarse for the answer's accuracy, the fit would warn.
result = fd.fit(
    model,
    fd.TimeGrid.graded(10.0, steps, 2.0),
    data,
    {"g_sand": (0.05, 0.95), "g_clay": (0.05, 0.95)},
    start={"g_sand": 0.6, "g_clay": 0.6},
    method=method,
)
fd.write_fit(result, args.out)

# Expect each order within about two standard errors of the truth, and an RMSE near the noise.
if model.domain.comm.rank == 0:
    print(f"SYNTHETIC data, made with {truth} and noise {noise}")
    print(result)
    print(f"correlation of the two orders: {result.correlations[0, 1]:.2f}")
    print(f"results in {args.out}")
