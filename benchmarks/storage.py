"""The peak memory of each of two ranks, with an XDMF mesh and with a checkpoint."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import BIN, row, table

CELLS, RUN_CELLS, STEPS = 40, 24, 600
TARGET = 1.1
JOBS = {
    "mesh": f"XDMF, {6 * CELLS**3:,} tetrahedra with tags",
    "whole": "The same, read whole by rank 0 as other formats are",
    "run": f"A run with `direct`, {STEPS} steps on a {RUN_CELLS}³ cube",
    "write": "The same, writing a checkpoint",
    "read": "Resuming from it",
}


def peak_mb():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def work(job, folder):
    """In a process of its own. Prints what each rank's peak has gained since the imports."""
    from mpi4py import MPI

    import numpy as np
    from dolfinx import io, mesh

    import fracdolfinx as fd
    from fracdolfinx.io.meshes import read

    comm, solve = MPI.COMM_WORLD, fd.solve
    before, began = peak_mb(), time.perf_counter()
    if job == "prepare":
        domain = fd.make_mesh("cube", CELLS)
        cells = np.arange(domain.mesh.topology.index_map(3).size_local, dtype=np.int32)
        with io.XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(domain.mesh)
            for dim, entities in ((3, cells), (2, domain.exterior)):
                tags = mesh.meshtags(domain.mesh, dim, entities, 1 + entities % 3)
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, domain.mesh.geometry)
    elif job in ("mesh", "whole"):
        if job == "whole":
            read._load_in_parts = lambda path, comm: None
        fd.read_mesh(folder / "mesh.xdmf")
    else:
        domain = fd.make_mesh("cube", RUN_CELLS)
        model = fd.Diffusion(domain, memory=fd.Caputo(0.5), diffusivity=0.01, source="x")
        checkpoint = None if job == "run" else fd.Checkpoint(folder / "a.npz", STEPS, resume=True)
        solve(model, fd.TimeGrid.uniform(1, STEPS), history="direct", checkpoint=checkpoint)
    peaks = comm.gather(peak_mb() - before)
    if comm.rank == 0:
        print(json.dumps([*peaks, time.perf_counter() - began]))


def measured(job, folder):
    command = [BIN / "mpirun", "-n", "2", sys.executable, __file__, job, folder]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=dict(os.environ))
    return json.loads(done.stdout)


def main():
    with tempfile.TemporaryDirectory() as folder:
        measured("prepare", folder)
        table(
            "Peak memory above the imports", "Rank 0, MiB", "Rank 1", "Seconds", "Ratio", "Target"
        )
        for job, title in JOBS.items():
            first, other, seconds = measured(job, folder)
            goal = f"≤ {TARGET}" + " MISSED" * (first > TARGET * other)
            row(
                title, first, other, seconds, first / other, "" if job in ("whole", "run") else goal
            )


if __name__ == "__main__":
    work(sys.argv[1], Path(sys.argv[2])) if sys.argv[1:] else main()
