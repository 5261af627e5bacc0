"""Print the benchmarks as Markdown: all the usual ones, or those named on the command line."""

import os
import sys
from importlib import import_module

USUAL = ("steps", "scaling", "superdiffusion", "fitting")
LONG = ("paper", "million", "stiff", "schemes")

if __name__ == "__main__":
    # One thread a process, so that one rank means one core.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    import_module("mpi4py.MPI")
    names, sys.argv = sys.argv[1:] or USUAL, sys.argv[:1]
    if not set(names) <= {*USUAL, *LONG}:
        sys.exit(f"choose from: {', '.join(USUAL + LONG)}")
    for name in names:
        print(f"\n## {name}", flush=True)
        (getattr(import_module("records"), name) if name in LONG else import_module(name).main)()
