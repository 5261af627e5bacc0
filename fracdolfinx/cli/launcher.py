"""Noticing an mpirun that belongs to another MPI library. Importing this does not start MPI."""

import os
import sys
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from fracdolfinx.core.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# Where Open MPI, MPICH and Intel MPI, MVAPICH, and Slurm's srun say how many they started.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def require_own_launcher() -> None:
    """Refuse a launcher under which MPI would abort as it starts. Call it before that."""
    chosen = {"MPIR_CVAR_PMI_VERSION", "MPICH_PMI_VERSION"} & set(os.environ)
    if "PMIX_NAMESPACE" in os.environ and not chosen and _has_mpich_wheel():
        raise InputError(
            "the launcher is Open MPI's mpirun, or another that uses PMIx, but this Python's MPI "
            "is MPICH, so the copies it starts cannot see each other: start the run with "
            f"{_own_launcher('MPICH')}"
        )


def require_one_job(comm: "MPI.Comm") -> None:
    """Refuse to be one of several copies that each take themselves for the whole job.

    Args:
        comm: The world communicator.
    """
    from mpi4py import MPI

    # The nearest launcher counts: `mpirun -n 1` may well run inside a larger Slurm step.
    variable = next((name for name in _SIZE_VARIABLES if name in os.environ), None)
    if comm.size > 1 or variable is None:
        return
    copies = os.environ[variable]
    if not copies.isdecimal() or int(copies) < 2:
        return
    library, version = MPI.get_vendor()
    raise InputError(
        f"the launcher started {copies} copies that cannot see each other, so each would solve the "
        "whole problem and write the same files. It does not belong to this Python's MPI, "
        f"{library} {'.'.join(map(str, version))}: start the run with {_own_launcher(library)}. "
        f"If separate runs are meant, unset {variable}"
    )


def _has_mpich_wheel() -> bool:
    return any(True for _ in metadata.distributions(name="mpich"))


def _own_launcher(library: str) -> str:
    beside = Path(sys.executable).with_name("mpirun")
    return f"'{beside}'" if beside.exists() else f"the mpirun of {library}"
