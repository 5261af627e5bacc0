"""Checkpoints from Python."""

import errno
import json
import os
import signal
import zipfile
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from commands import ROOT
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.case import read_case
from fracdolfinx.io.checkpoints import shared_file
from fracdolfinx.io.checkpoints.archive import Archive
from fracdolfinx.io.output import run_case
from fracdolfinx.stepping.run import Run

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
GRID = fd.TimeGrid.uniform(1, 50)
PROBES = {"a": (0.3, 0.4), "b": (0.9, 0.5)}


def model_on(comm, order="0.3 + 0.4*x*t"):
    return fd.Diffusion(
        fd.make_mesh("square", 4, comm=comm),
        memory=fd.RiemannLiouville(order),
        diffusivity=0.05,
        source=lambda x, t: np.sin(5 * t) * x[1],
        initial="x*y",
        boundary={"xmin": fd.Dirichlet("t")},
        exact="x",
        degree=3,
    )


def run_until(step, model, path, grid=GRID, **options):
    """A run that is stopped by SIGTERM during a step."""

    def source(x, t):
        running = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        if running and model.domain.comm.rank == 0 and t > grid.points[step - 1]:
            os.kill(os.getpid(), signal.SIGTERM)
        return model.source(x, t)

    with pytest.raises(KeyboardInterrupt, match=f"stopped at step {step},"):
        checkpoint = fd.Checkpoint(path, resume=True)
        fd.solve(
            replace(model, source=source), grid, probes=PROBES, checkpoint=checkpoint, **options
        )
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def resumed(model, path, grid=GRID, **options):
    return fd.solve(
        model, grid, probes=PROBES, checkpoint=fd.Checkpoint(path, resume=True), **options
    )


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("scheme", "history"),
    [("l1", "soe"), ("l1", "fdac"), ("l2", "direct"), ("l2", "soe"), ("l2-1sigma", "soe")],
)
def test_a_run_resumes_on_another_number_of_ranks(shared_path, scheme, history):
    options = {"scheme": scheme, "history": history, "solver": {"ksp_rtol": 1e-12}}
    order = "0.3 + 0.4*t" if scheme == "l2-1sigma" else "0.3 + 0.4*x*t"
    path, shared = shared_path / "state.npz", model_on(WORLD, order)
    run_until(1, shared, path, **options)
    on_root(WORLD, lambda: run_until(37, model_on(MPI.COMM_SELF, order), path, **options))
    found, unbroken = (
        resumed(shared, path, **options),
        fd.solve(shared, GRID, probes=PROBES, **options),
    )
    np.testing.assert_array_equal(found.times, GRID.points)
    np.testing.assert_allclose(found.u.x.array, unbroken.u.x.array, atol=1e-9)
    np.testing.assert_allclose(found.probes["b"], unbroken.probes["b"], atol=1e-9)
    np.testing.assert_allclose(found.errors, unbroken.errors, atol=1e-9)
    assert found.balance == pytest.approx(unbroken.balance, abs=1e-9)
    assert found.iterations < 0.6 * unbroken.iterations


def test_evolve_resumes_from_the_last_multiple(shared_path):
    model, checkpoint = model_on(WORLD), fd.Checkpoint(shared_path / "a" / "b", 10, resume=True)
    for state in fd.evolve(model, GRID, checkpoint=checkpoint):
        if state.step == 25:
            break
    assert [s.step for s in fd.evolve(model, GRID, checkpoint=checkpoint)] == list(range(20, 51))
    with pytest.raises(fd.InputError, match="exists; pass resume=True"):
        fd.solve(model, GRID, checkpoint=fd.Checkpoint(checkpoint.path, 10))


@pytest.fixture
def saved(shared_path):
    run_until(7, model_on(WORLD), shared_path / "state.npz")
    return shared_path / "state.npz"


def test_a_checkpoint_of_another_problem_is_refused_by_name(saved):
    model = model_on(WORLD)
    changes = {
        "order": {"memory": fd.RiemannLiouville("0.3 + 0.4000001*x*t")},
        "memory term 1": {"memory": fd.Caputo("0.3 + 0.4*x*t")},
        "source": {"source": lambda x, t: np.sin(5 * t) * x[0]},
        "diffusivity": {"diffusivity": 0.06},
        "initial": {"initial": "x"},
        "boundary 'xmin'": {"boundary": {"xmin": fd.Flux("t")}},
        "mesh": {"domain": fd.make_mesh("square", 4, bounds=[[0, 1], [0, 1.001]])},
        "exact": {"exact": "y"},
        "degree": {"degree": 2},
    }
    for name, change in changes.items():
        with pytest.raises(fd.InputError, match=f"state.npz belongs to another problem.*{name}"):
            resumed(replace(model, **change), saved)
    with pytest.raises(fd.InputError, match="differs in: time grid"):
        resumed(model, saved, fd.TimeGrid.graded(1, 50, 1.01))
    with pytest.raises(fd.InputError, match=r"differs in: method\.scheme"):
        resumed(model, saved, scheme="l2")


def test_a_finished_run_does_not_leave_its_old_checkpoint(saved):
    model = model_on(WORLD)
    resumed(model, saved)
    assert resumed(model, saved).iterations == 0


def test_damage_anywhere_is_refused_or_harmless(saved):
    model, whole = model_on(WORLD), saved.read_bytes()
    expected, refused = resumed(model, saved).probes["a"], 0
    damaged = [b"", whole[:100], whole[:-30]]
    for place in np.random.default_rng(0).integers(len(whole), size=12):
        damaged.append(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
    for data in damaged:
        WORLD.barrier()
        on_root(WORLD, lambda data=data: saved.write_bytes(data))
        try:
            np.testing.assert_array_equal(resumed(model, saved).probes["a"], expected)
        except fd.InputError as error:
            refused += "state.npz is damaged" in str(error)
    assert refused >= len(damaged) - 2


def test_a_later_format_is_refused(saved):
    def rewrite():
        with zipfile.ZipFile(saved, "w") as archive:
            archive.writestr(
                "header.json", json.dumps({"format": "fracdolfinx checkpoint", "version": 99})
            )

    on_root(WORLD, rewrite)
    with pytest.raises(fd.InputError, match="format version 99"):
        resumed(model_on(WORLD), saved)


def test_a_full_disk_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    def full(self, data):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(zipfile._ZipWriteFile, "write", full)
    with pytest.raises(fd.SolverError, match=r"state\.npz.*disk is full"):
        fd.solve(
            model_on(WORLD), GRID, probes=PROBES, checkpoint=fd.Checkpoint(saved, 10, resume=True)
        )
    WORLD.barrier()
    assert saved.read_bytes() == before
    assert [path.name for path in saved.parent.iterdir()] == ["state.npz"]


def test_a_failure_to_write_on_the_last_rank_loses_nothing(saved, monkeypatch):
    def full(file, data, offset):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(fd.SolverError, match=r"state\.npz.*disk is full"):
        resumed(model_on(WORLD), saved)
    WORLD.barrier()
    assert saved.read_bytes() == before
    assert not list(saved.parent.glob("*.partial"))


@pytest.mark.three_ranks
@pytest.mark.parametrize("blind", [None, 1])
@pytest.mark.parametrize("at_once", [7, 200, 2**17])
def test_ranks_write_and_read_their_parts_of_one_archive(shared_path, monkeypatch, at_once, blind):
    def arrays(comm):
        V = fem.functionspace(fd.make_mesh("square", 3, comm=comm).mesh, ("Lagrange", 2))
        x, y, _ = np.rint(6 * V.tabulate_dof_coordinates().T)
        rows = np.arange(23)[:, None] + (x + 7 * y) / 64
        return V, {"none": rows[:0], "rows": rows, "one": rows[:1], "list": [1, 2], "number": 3}

    def write(comm, name):
        V, snapshot = arrays(comm)
        Archive(shared_path / name, comm, lambda key: V).write({}, snapshot)

    def missing(name, flags):
        raise FileNotFoundError

    on_root(WORLD, lambda: write(MPI.COMM_SELF, "alone.npz"))
    V, snapshot = arrays(WORLD)
    archive = Archive(shared_path / "shared.npz", WORLD, lambda key: V)
    with monkeypatch.context() as patch:
        patch.setattr(shared_file, "_VALUES_AT_ONCE", at_once)
        if WORLD.rank == blind:
            # As on a machine that does not share the first rank's disk.
            patch.setattr(os, "open", missing)
        archive.write({}, snapshot)
        found = archive.read(archive.read_header())
    with np.load(shared_path / "alone.npz") as alone, np.load(shared_path / "shared.npz") as shared:
        assert shared.zip.testzip() is None
        for key, value in snapshot.items():
            np.testing.assert_array_equal(found[key], value)
            np.testing.assert_array_equal(shared[key], alone[key])


def test_a_run_without_a_checkpoint_takes_no_fingerprint(tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "fingerprint", lambda run: pytest.fail("a fingerprint was taken"))
    monkeypatch.setattr(Archive, "_columns_of", None)
    fd.solve(model_on(WORLD), fd.TimeGrid.uniform(1, 2))
    settings = ("mesh.cells=4", "time.steps=2", "output.plots=false")
    case = read_case(ROOT / "fracdolfinx/cli/starter.toml", settings, comm=MPI.COMM_SELF)
    run_case(case, tmp_path / "out", force=False, resume=False, progress=False)
