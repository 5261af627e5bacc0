"""Noticing an mpirun that belongs to another MPI library than the one loaded."""

import os
import sys
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.errors import InputError

# Where Open MPI, MPICH and Intel MPI, MVAPICH, and Slurm's srun say how many they started.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def require_one_job(comm: MPI.Comm) -> None:
    """Refuse to be one of several copies that each take themselves for the whole job.

    Args:
        comm: The world communicator.
    """
    # The nearest launcher counts: `mpirun -n 1` may well run inside a larger Slurm step.
    variable = next((name for name in _SIZE_VARIABLES if name in os.environ), None)
    if comm.size > 1 or variable is None:
        return
    copies = os.environ[variable]
    if not copies.isdecimal() or int(copies) < 2:
        return
    library, version = MPI.get_vendor()
    own = Path(sys.executable).with_name("mpirun")
    launcher = f"'{own}'" if own.exists() else f"the mpirun of {library}"
    raise InputError(
        f"the launcher started {copies} copies that cannot see each other, so each would solve the "
        f"whole problem and write the same files. It does not belong to this Python's MPI, "
        f"{library} {'.'.join(map(str, version))}: start the run with {launcher}. "
        f"If separate runs are meant, unset {variable}"
    )
