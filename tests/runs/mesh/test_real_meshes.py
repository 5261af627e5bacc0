"""Solving on meshes made by other people."""

import json

import numpy as np
import pytest
from commands import ROOT

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root
from fracdolfinx.mesh.measures import measure
from runs.cli.test_command import WORLD, command, snapshots

pytestmark = pytest.mark.parallel
MESHES = ROOT.parent / "shared" / "data" / "meshes"
MEASURES = {
    "skfem_annulus": 0.7352671,
    "skfem_oriented_squares": 1,
    "skfem_ex28": 30,
    "skfem_mixedtriquad": 0.3864441,
    "skfem_quadratic_sphere_tet": 0.5235186,
    "nutils_mesh2d_p2_v2": 2,
    "mfem_nested_cubes": 1,
}


@pytest.fixture(params=MEASURES)
def path(request):
    if not MESHES.is_dir():
        pytest.skip("the third-party meshes are not beside this checkout")
    return MESHES / f"{request.param}.msh"


def test_a_linear_solution_is_carried_exactly(path):
    domain = fd.read_mesh(path)
    inside = next(x for x in domain.comm.allgather(domain.mesh.geometry.x[:1]) if len(x))[0]
    model = fd.Diffusion(
        domain,
        memory=fd.Caputo("0.5 + 0.2*sin(x)"),
        velocity=[1, 2, 0],
        diffusivity=0,
        exact="t + x - 3*y",
        source="-4 + t^(0.5 - 0.2*sin(x))/gamma(1.5 - 0.2*sin(x))",
        boundary={"all": fd.Inflow("t + x - 3*y")},
        degree=2,
    )
    result = fd.solve(model, fd.TimeGrid.uniform(0.1, 3), probes={"node": inside})
    assert result.error_l2_max < 1e-6
    np.testing.assert_allclose(result.probes["node"], result.times + inside @ [1, -3, 0], atol=1e-6)


def test_the_command_conserves_a_flux_and_draws_the_field(path, shared_path):
    case, out = shared_path / "case.toml", shared_path / "out"
    text = f"mesh.file = '{path}'\nboundary = [{{on = 'all', flux = 1}}]\n"
    text += "time = {end = 2, steps = 2}"
    on_root(WORLD, lambda: case.write_text(text))
    assert command("run", case, "--out", out, "--quiet") == 0
    summary, domain = json.loads((out / "summary.json").read_text()), fd.read_mesh(path)
    assert summary["measure"] == pytest.approx(MEASURES[path.stem], rel=1e-6)
    perimeter = measure(domain.mesh, domain.dim - 1, domain.exterior)[1]
    assert summary["integral_final"] == pytest.approx(2 * perimeter, rel=1e-5)
    assert len(list(snapshots(out))) == 3 and (out / "u.png").exists()
