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


def two_ranks(cells, through, turns=12, batch=80):
    """How many times faster two ranks are than one; and the most that the machine allows.

    For the latter, each rank solves half a cube on its own, and they meet once a step. The turns
    are long, because rank 1 sleeps through those of one rank and is then slow for a while.
    """
    world, grid = MPI.COMM_WORLD, fd.TimeGrid.uniform(1, STEPS)
    half = {"cells": [cells, cells, cells // 2], "bounds": [(0, 1), (0, 1), (0, 0.5)]}
    domains = {
        "two": fd.make_mesh("cube", cells),
        "halves": fd.make_mesh("cube", **half, comm=MPI.COMM_SELF),
    }
    if world.rank == 0:
        domains["one"] = fd.make_mesh("cube", cells, comm=MPI.COMM_SELF)
    runs = {name: fd.evolve(fractional_model(d, through), grid) for name, d in domains.items()}
    seconds = {name: [] for name in runs}

    def clock(name):
        if name == "halves":
            world.Barrier()
        return time.perf_counter()

    for _ in range(turns):
        for name, run in runs.items():
            seconds[name].extend(np.diff([clock(name) for _ in islice(run, batch)]))
        meeting = world.Ibarrier()
        while not meeting.Test():
            time.sleep(0.002)
    for run in runs.values():
        run.close()
    if world.rank == 0:
        one, *others = (np.median(seconds[name]) for name in ("one", "two", "halves"))
        print(json.dumps([one / other for other in others]))


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    {"whole_run": whole_run, "two_ranks": two_ranks}[job.pop("task", "whole_run")](**job)
