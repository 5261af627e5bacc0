"""Measurements that need processes of their own; prints them as JSON."""

import json
import resource
import sys
import time
from itertools import islice

from mpi4py import MPI

import numpy as np
from heat import STEPS, fractional_model

import fracdolfinx as fd


def whole_run(shape, cells, through, steps, end=None):
    model = fractional_model(fd.make_mesh(shape, cells), through)
    grid = fd.TimeGrid.uniform(end or steps / STEPS, steps)
    seconds = np.diff([time.perf_counter() for _ in fd.evolve(model, grid)])
    comm = model.domain.comm
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if comm.rank == 0:
        print(json.dumps({"median": np.median(seconds), "total": seconds.sum(), "peak_mb": peak}))


def two_ranks(cells, through, turns=12, batch=16):
    """A run on rank 0 alone takes turns with one on both; rank 1 sleeps through the first."""
    world, grid = MPI.COMM_WORLD, fd.TimeGrid.uniform(1, STEPS)
    comms = [world, MPI.COMM_SELF] if world.rank == 0 else [world]
    runs = [
        fd.evolve(fractional_model(fd.make_mesh("cube", cells, comm=c), through), grid)
        for c in comms
    ]
    seconds = [[] for _ in runs]
    for _ in range(turns):
        for run, times in zip(runs, seconds, strict=True):
            times.extend(np.diff([time.perf_counter() for _ in islice(run, batch)]))
        meeting = world.Ibarrier()
        while not meeting.Test():
            time.sleep(0.002)
    for run in runs:
        run.close()
    if world.rank == 0:
        print(json.dumps(np.median(seconds[1]) / np.median(seconds[0])))


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    {"whole_run": whole_run, "two_ranks": two_ranks}[job.pop("task", "whole_run")](**job)
