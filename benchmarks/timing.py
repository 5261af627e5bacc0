"""Timing steps, and printing tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

BIN = Path(sys.executable).parent


def step_seconds(runs, steps, turns=64):
    """The time of each step of each iterator. They take turns, so drift affects all alike.

    `steps` is how many to take of each, as one number or by name.
    """
    seconds = {name: [] for name in runs}
    for run in runs.values():
        next(run)
    for _ in range(turns):
        for name, run in runs.items():
            for _ in range((steps[name] if isinstance(steps, dict) else steps) // turns):
                began = time.perf_counter()
                next(run)
                seconds[name].append(time.perf_counter() - began)
    for run in runs.values():
        run.close()
    return {name: np.array(values) for name, values in seconds.items()}


def median_steps(runs, steps):
    """Median seconds per step, in turns of 16 steps."""
    return {name: np.median(s) for name, s in step_seconds(runs, steps, steps // 16).items()}


def wall_seconds(command):
    """How long a process takes."""
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=dict(os.environ))
    return time.perf_counter() - began


def in_process(ranks=1, **job):
    """The measurements of `worker.py` for a job, made in processes of their own."""
    launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__).with_name("worker.py"), json.dumps(job)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=dict(os.environ))
    return json.loads(done.stdout)


def table(*header):
    """Start a Markdown table."""
    print()
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    """Print a row, with numbers to three digits."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def target(name, values, at_most=None, at_least=None):
    """A row of measured ratios beside their target."""
    measured = [value for value in values if not isinstance(value, str)]
    met = max(measured) <= at_most if at_most else min(measured) >= at_least
    goal = f"≤ {at_most}" if at_most else f"≥ {at_least}"
    row(name, *values, goal if met else f"{goal} MISSED")
