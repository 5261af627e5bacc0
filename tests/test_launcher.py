"""An mpirun of another MPI library is noticed."""

from mpi4py import MPI

import pytest

from fracdolfinx.cli.launcher import require_one_job
from fracdolfinx.errors import InputError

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
