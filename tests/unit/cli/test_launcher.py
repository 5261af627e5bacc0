"""An mpirun of another MPI library is noticed."""

import os
import subprocess
import sys

from mpi4py import MPI

import pytest

from fracdolfinx.cli.launcher import require_one_job, require_own_launcher
from fracdolfinx.core.errors import InputError

VARIABLES = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"]


@pytest.mark.parametrize("variable", VARIABLES)
def test_lone_copies_are_refused(monkeypatch, variable):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for harmless in "1", "", "many":
        monkeypatch.setenv(variable, harmless)
        assert require_one_job(MPI.COMM_SELF) is None
    monkeypatch.setenv(variable, "4")
    with pytest.raises(InputError, match=f"started 4 copies .*mpirun.* unset {variable}"):
        require_one_job(MPI.COMM_SELF)


@pytest.mark.parallel
def test_a_real_job_is_accepted_even_inside_a_larger_step(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", str(MPI.COMM_WORLD.size))
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert require_one_job(MPI.COMM_WORLD) is None


def test_a_pmix_launcher_is_refused_only_where_mpi_would_abort(monkeypatch):
    monkeypatch.delenv("MPIR_CVAR_PMI_VERSION", raising=False)
    monkeypatch.setenv("PMIX_NAMESPACE", "job")
    monkeypatch.setattr("fracdolfinx.cli.launcher._has_mpich_wheel", lambda: False)
    assert require_own_launcher() is None
    monkeypatch.setattr("fracdolfinx.cli.launcher._has_mpich_wheel", lambda: True)
    with pytest.raises(InputError, match=r"Open MPI's mpirun.*start the run with"):
        require_own_launcher()
    monkeypatch.delenv("PMIX_NAMESPACE")
    assert require_own_launcher() is None


def test_the_launcher_can_be_checked_before_mpi_starts():
    code = "import sys, fracdolfinx.cli.launcher; print('mpi4py.MPI' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], env=dict(os.environ), capture_output=True)
    assert run.stdout.strip() == b"False"
