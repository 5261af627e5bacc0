"""What users have stored or written still works.

`python tests/test_stored.py` writes the files that `stored/` lacks. Never replace one.
"""

import inspect
import json
import shutil
from dataclasses import make_dataclass
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from runs.io.test_checkpoint import GRID, PROBES, model_on

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io import settings

STORED = Path(__file__).parent / "stored"
WORLD = MPI.COMM_WORLD


def plain(memory):
    return fd.Diffusion(fd.make_mesh("square", 2), memory=memory, initial="x*y", source="t*x")


def superdiffusive():
    return fd.Diffusion(
        fd.make_mesh("square", 4, cell="tensor"),
        diffusivity=0,
        velocity=[0.2, 0],
        fractional_laplacian=fd.FractionalLaplacian(1.5, 0.01),
        initial="sin(pi*x)*sin(pi*y)",
    )


def own_form():
    V = fem.functionspace(fd.make_mesh("square", 2).mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: 1 + x[0])
    rates = fd.Dt(u, fd.Caputo(0.6)) + fd.Dt(u**2, fd.Caputo("0.3 + 0.2*x"))
    return fd.VariationalProblem((rates * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx, u)


def vector_form():
    V = fem.functionspace(fd.make_mesh("square", 2).mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 1
    return fd.VariationalProblem(ufl.inner(fd.Dt(u, fd.Caputo(0.6)) + u, v) * ufl.dx, u)


def site():
    ends = {"xmin": fd.Dirichlet("1 + (t > 0.5)"), "xmax": fd.Dirichlet(0)}
    return fd.Diffusion(
        fd.make_mesh("square", 4),
        flow=fd.Flow("K", ends, fd.FlowWell([0.6, 0.4], -0.2)),
        dispersivity=[0.1, 0.01],
        memory=fd.Exchange(0.5, 2, start="empty"),
        initial=0.5,
        boundary={"xmin": fd.Inflow(1)},
        inputs={"K": fd.Raster([[1, 2], [0.5, 3]], [(0, 1), (0, 1)])},
    )


SHORT, LATE = fd.TimeGrid.uniform(1, 12), fd.TimeGrid.graded(2, 12, 2, start=1)
RUNS = {
    "checkpoint-1": lambda: (model_on(WORLD), GRID, {}),
    "checkpoint-1-fdac": lambda: (plain(fd.Caputo("0.3 + 0.4*x")), SHORT, {"history": "fdac"}),
    "checkpoint-1-direct": lambda: (
        plain([fd.Hadamard(0.4), fd.Caputo(0.7, tempering=2)]),
        LATE,
        {"history": "direct", "scheme": "l2"},
    ),
    "checkpoint-1-l2-1sigma": lambda: (plain(fd.Caputo("0.4*t")), LATE, {"scheme": "l2-1sigma"}),
    "checkpoint-1-adaptive": lambda: (
        plain(fd.Caputo(fd.DistributedOrder(lambda order: 1))),
        fd.TimeGrid.adaptive(1, 1e-2),
        {"scheme": "l2"},
    ),
    "checkpoint-1-ellam": lambda: (superdiffusive(), SHORT, {"advection": "ellam"}),
    "checkpoint-1-form": lambda: (own_form(), SHORT, {}),
    "checkpoint-2": lambda: (plain(fd.Caputo(0.5)), fd.TimeGrid.uniform(1, 1200), {}),
    "checkpoint-1-radau": lambda: (plain(fd.Caputo("0.4 + x")), fd.TimeGrid.adaptive(1, 1e-3), {}),
    "checkpoint-1-radau-form": lambda: (own_form(), SHORT, {"stages": 2, "history": "direct"}),
    "checkpoint-1-site": lambda: (site(), SHORT, {"stages": 2}),
    "checkpoint-1-extended": lambda: (plain(fd.Caputo("0.3 + 0.4*x")), SHORT, {}),
    # Release 0.1.0 wrote the next two. It gave a vector one size, and a kink Legendre's rule.
    "checkpoint-1-vector": lambda: (vector_form(), fd.TimeGrid.adaptive(1, 1e-2), {"scheme": "l2"}),
    "checkpoint-1-kink": lambda: (
        plain(fd.Caputo(fd.DistributedOrder(lambda order: 1 + 1e-4 * abs(order - 0.3)))),
        SHORT,
        {},
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_checkpoint_resumes(shared_path, name):
    on_root(WORLD, lambda: [shutil.copy(p, shared_path) for p in STORED.glob(f"{name}.npz*")])
    path = shared_path / f"{name}.npz"
    model, grid, options = RUNS[name]()
    checkpoint = fd.Checkpoint(path, resume=True)
    found = fd.solve(model, grid, probes=PROBES, checkpoint=checkpoint, **options)
    unbroken = fd.solve(model, grid, probes=PROBES, **options)
    np.testing.assert_allclose(found.probes["a"], unbroken.probes["a"], atol=1e-7)
    assert 0 < found.iterations < unbroken.iterations


def test_a_new_field_of_method_leaves_stored_checkpoints_valid(tmp_path):
    later = make_dataclass(
        "Later", [("sweeps", int, 3)], bases=(fd.Method,), frozen=True, kw_only=True
    )
    model, grid, _ = RUNS["checkpoint-1"]()
    checkpoint = fd.Checkpoint(shutil.copy(STORED / "checkpoint-1.npz", tmp_path), resume=True)
    with pytest.raises(fd.InputError, match=r"differs in: method\.sweeps"):
        fd.solve(model, grid, probes=PROBES, checkpoint=checkpoint, method=later(sweeps=4))
    resumed = fd.solve(model, grid, probes=PROBES, checkpoint=checkpoint, method=later())
    assert 0 < resumed.iterations < fd.solve(model, grid).iterations


def interface():
    """By name, the arguments that go by position and those that go by keyword; and case keys."""
    public = {name: getattr(fd, name) for name in fd.__all__}
    public |= {"Measurements.at_probes": fd.Measurements.at_probes}
    for name in ("uniform", "graded", "geometric", "adaptive"):
        public[f"TimeGrid.{name}"] = getattr(fd.TimeGrid, name)
    found = {f"[{table}]": [[], list(keys or ())] for table, keys in settings._KEYS.items()}
    for name, value in public.items():
        failure = isinstance(value, type) and issubclass(value, Exception)
        arguments = [] if failure else inspect.signature(value).parameters.values()
        by_position = [a.name for a in arguments if a.kind != a.KEYWORD_ONLY]
        found[name] = [by_position, [a.name for a in arguments if a.kind == a.KEYWORD_ONLY]]
    return found


def test_released_names_arguments_and_keys_remain():
    present = interface()
    lines = [
        line for path in STORED.glob("interface-*.jsonl") for line in path.read_text().splitlines()
    ]
    assert lines
    for name, by_position, by_keyword in map(json.loads, lines):
        assert present[name][0][: len(by_position)] == by_position, name
        assert set(by_keyword) <= {*present[name][0], *present[name][1]}, name


if __name__ == "__main__":
    from fracdolfinx.steppers.setup import start

    for name, make in RUNS.items():
        if not (path := STORED / f"{name}.npz").exists():
            model, grid, options = make()
            # Only a long record goes into a journal.
            every = 1100 if name == "checkpoint-2" else 6
            checkpoint = fd.Checkpoint(path, every=every, resume=True)
            if name.endswith("extended"):
                fd.solve(model, fd.TimeGrid.uniform(0.25, 3), probes=PROBES, checkpoint=checkpoint)
            run = start(model, grid, fd.Method(**options), PROBES, checkpointer=checkpoint)
            list(islice(run.states(checkpoint), every + 2))
    if not (path := STORED / f"interface-{fd.__version__}.jsonl").exists():
        path.write_text("".join(json.dumps([k, *v]) + "\n" for k, v in interface().items()))
