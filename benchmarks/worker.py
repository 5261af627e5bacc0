"""One run of the fractional problem in a process of its own; prints its measurements as JSON."""

import json
import resource
import sys
import time

import numpy as np
from heat import STEPS, fractional_model

import fracdolfinx as fd


def measure(shape, cells, through, steps, end=None):
    model = fractional_model(fd.make_mesh(shape, cells), through)
    grid = fd.TimeGrid.uniform(end or steps / STEPS, steps)
    seconds = np.diff([time.perf_counter() for _ in fd.evolve(model, grid)])
    comm = model.domain.comm
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if comm.rank == 0:
        print(json.dumps({"median": np.median(seconds), "total": seconds.sum(), "peak_mb": peak}))


if __name__ == "__main__":
    measure(**json.loads(sys.argv[1]))
