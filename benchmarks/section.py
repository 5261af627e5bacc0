"""The SPE10 section: the error of its outflow, and the whole process in plain heat steps."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
from heat import plain_heat
from timing import BIN, median_steps, row, table, wall_seconds

import fracdolfinx as fd

CASE = Path(__file__).parents[1] / "demos" / "spe10.toml"
TIMES = [6e4, 1e5, 2e5, 5e5]
# Extrapolated from finite volumes, and good to about 0.002.
OUTFLOW = {"exchange": [0.003, 0.170, 0.949, 1.000], "Caputo": [0.001, 0.060, 0.347, 0.621]}
POWER_LAW = "equation.memory={order = 0.5, weight = 0.001}"


def main():
    """Each run is the command, with its snapshots and plots."""
    if not (raster := os.environ.get("SPE10")):
        print("\nSet SPE10 to the raster of demos/spe10.toml to time that case.")
        return
    step = median_steps({"heat": plain_heat(fd.make_mesh("cube", 48), [])}, 16)["heat"]
    table("Memory", "Cells", "Discharge", "Error", "Seconds", "Plain heat steps", "Target")
    with tempfile.TemporaryDirectory() as folder:
        for name, along in (("exchange", 200), ("exchange", 800), ("Caputo", 800)):
            changes = [f"inputs.K.file={raster}", f"mesh.cells=[{along}, 20]"]
            changes += [POWER_LAW] * (name == "Caputo")
            command = [BIN / "fracdolfinx", "run", CASE, "--out", folder, "--force", "--quiet"]
            seconds = np.median([wall_seconds([*command, "--set", *changes]) for _ in range(3)])
            t, outflow = np.loadtxt(Path(folder, "probes.csv"), delimiter=",", skiprows=1).T
            error = np.abs(np.interp(TIMES, t, outflow) - OUTFLOW[name]).max()
            flow = json.loads(Path(folder, "summary.json").read_text())["flow"]
            goal, met = "error ≤ 0.005", error <= 0.005
            if along == 200:
                goal, met = "error ≤ 0.012 in 50 steps", error <= 0.012 and seconds <= 50 * step
            figures = f"{flow['boundaries']['xmax']:.5f}", error, seconds, seconds / step
            row(name, f"{along} x 20", *figures, goal + " MISSED" * (not met))
