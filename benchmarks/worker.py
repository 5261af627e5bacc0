"""Measurements that need processes of their own; prints them as JSON."""

import cProfile
import json
import pstats
import resource
import sys
import time
from collections import defaultdict, deque
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
from heat import STEPS, fractional_model, plain_heat

import fracdolfinx as fd

WORLD = MPI.COMM_WORLD
TURNS, BATCH = 12, 80


def whole_run(shape, cells, through, steps, end=None):
    model = fractional_model(fd.make_mesh(shape, cells), through)
    grid = fd.TimeGrid.uniform(end or steps / STEPS, steps)
    seconds = np.diff([time.perf_counter() for _ in fd.evolve(model, grid)])
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return {"median": np.median(seconds), "total": seconds.sum(), "peak_mb": peak}


def short_run(cells, through):
    """Twenty steps as a whole program: the fractional one, or through "heat" the plain one."""
    domain = fd.make_mesh("cube", cells)
    if through == "heat":
        deque(islice(plain_heat(domain, []), 21), maxlen=0)
    else:
        fd.solve(fractional_model(domain, through), fd.TimeGrid.uniform(20 / STEPS, 20))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cube_runs(cells, through, halves=False):
    """A run on both ranks, and one on rank 0 alone; with `halves`, half a cube on each rank too."""
    domains = {"two": fd.make_mesh("cube", cells)}
    if halves:
        half = {"cells": [cells, cells, cells // 2], "bounds": [(0, 1), (0, 1), (0, 0.5)]}
        domains["halves"] = fd.make_mesh("cube", **half, comm=MPI.COMM_SELF)
    if WORLD.rank == 0:
        domains["one"] = fd.make_mesh("cube", cells, comm=MPI.COMM_SELF)
    grid = fd.TimeGrid.uniform(1, STEPS)
    return {name: fd.evolve(fractional_model(d, through), grid) for name, d in domains.items()}


def in_turns(runs):
    """The turns are long, because rank 1 sleeps through some, and is then slow for a while."""
    for _ in range(TURNS):
        for name, run in runs.items():
            yield name, islice(run, BATCH)
        meeting = WORLD.Ibarrier()
        while not meeting.Test():
            time.sleep(0.002)
    for run in runs.values():
        run.close()


def two_ranks(cells, through):
    """How many times faster two ranks are than one; and halves that only meet once a step."""

    def clock(name):
        if name == "halves":
            WORLD.Barrier()
        return time.perf_counter()

    seconds = defaultdict(list)
    for name, states in in_turns(cube_runs(cells, through, halves=True)):
        seconds[name].extend(np.diff([clock(name) for _ in states]))
    if WORLD.rank == 0:
        return [np.median(seconds["one"]) / np.median(seconds[k]) for k in ("two", "halves")]


def parts(cells, through):
    """Rank 0's mean milliseconds a step in each function, on one rank and on two."""
    profiles = defaultdict(cProfile.Profile)
    for name, states in in_turns(cube_runs(cells, through)):
        with profiles[name]:
            deque(states, maxlen=0)
    return {
        name: {
            f"{Path(file).stem}.{function}": 1e3 * seconds / (TURNS * BATCH)
            for (file, _, function), (*_, seconds, _) in pstats.Stats(profile).stats.items()
        }
        for name, profile in profiles.items()
    }


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    tasks = {task.__name__: task for task in (whole_run, short_run, two_ranks, parts)}
    found = tasks[job.pop("task", "whole_run")](**job)
    if WORLD.rank == 0:
        print(json.dumps(found))
