"""[inputs] in case files, and in checkpoints."""

import numpy as np
import pytest
from mesh_tools import COMM, ROOT, msh_2, write

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.io.inputs import read_input

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
SPE10 = ROOT.parent / "shared" / "data" / "spe10_model1.asc"
RASTER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 1\ndy 0.5\n1 2\n3 4\n"
SERIES = "t (min),conc\n0,1\n30,0\n60,0\n"
CASE = """
[mesh]
shape = "square"
cells = 4
bounds = [[0, 2], [0, 1]]
[inputs.K]
file = "k.asc"
[inputs.inlet]
file = "up.csv"
column = "conc"
interpolation = "step"
time_unit = "h"
[equation]
diffusivity = "2*K"
velocity = [1, 0]
[[boundary]]
on = "xmin"
inflow = "inlet"
[time]
end = 1
steps = 8
[output]
plots = false
checkpoint_every = 4
"""


@pytest.fixture
def case(shared_path):
    write(shared_path / "k.asc", RASTER)
    write(shared_path / "up.csv", SERIES)
    return write(shared_path / "case.toml", CASE)


def final(case):
    return fd.solve(case.model, case.grid).u.x.array.copy()


def test_files_equal_formulas(case):
    read = fd.read_case(case)
    formulas = {"equation.diffusivity": "2*(1 + (x > 1) + 2*(y < 0.5))", "inputs": None}
    other = read.changed(formulas | {"boundary.inflow": "t <= 0.5"})
    assert np.allclose(final(read), final(other), rtol=1e-10)


@pytest.mark.parametrize(
    "name, text",
    [("k.asc", RASTER.replace("3 4", "3 4.000000000001")), ("up.csv", SERIES + "90,1\n")],
)
def test_a_checkpoint_knows_the_data(case, name, text, capfd):
    command = ["run", str(case), "--quiet", "--out", str(case.parent / "out")]
    assert main(command) == 0
    write(case.parent / "k.asc", RASTER.upper().replace("\n", "\r\n"))
    assert main([*command, "--resume"]) == 0
    write(case.parent / name, text)
    assert main([*command, "--resume"]) == 2
    assert COMM.rank or ("diffusivity" if name == "k.asc" else "xmin") in capfd.readouterr().err


def test_a_field_of_the_mesh_file_equals_its_regions(shared_path):
    data = '$ElementData\n1\n"K"\n1\n0.0\n3\n0\n1\n2\n2 0.25\n1 1.5\n$EndElementData\n'
    write(shared_path / "a.msh", msh_2() + data)
    text = '[mesh]\nfile = "a.msh"\n[inputs.s]\nfield = "K"\n[time]\nend = 1\nsteps = 3\n'
    text += '[equation]\nstorage = "s"\nsource = "x"\n'
    case = fd.read_case(write(shared_path / "case.toml", text))
    regions = case.changed({"equation.storage": {"1": 1.5, "2": 0.25}})
    assert np.allclose(final(case), final(regions), rtol=1e-12)


@pytest.mark.parametrize(
    "change, message",
    [
        ("inputs.K=3", "must be a table"),
        ("inputs.K.file=unset", "needs the key 'file'"),
        ("inputs.K.file=other.asc", "input 'K': .*other.asc: No such file"),
        ("inputs.K.interpolation=cubic", "input 'K'.*unknown interpolation"),
        ("inputs.inlet.time_unit=moon", "unknown inputs.inlet.time_unit"),
        ("mesh.bounds=[[0,3],[0,1]]", r"input 'K' does not cover the mesh: the node at \(3, "),
        ("time.end=K", "time.end = 'K'"),
    ],
)
def test_refusals(case, change, message):
    with pytest.raises(fd.InputError, match=message):
        fd.read_case(case, [change])


@pytest.mark.skipif(not SPE10.exists(), reason="the SPE10 data are not here")
def test_spe10_is_read_with_its_first_row_on_top():
    rows = np.loadtxt(SPE10, skiprows=7)
    domain = fd.make_mesh("square", [200, 20], bounds=[[0, 762], [0, 15.24]])
    inputs = {"K": read_input(SPE10)}
    corners = {"top": [0, 15.24], "bottom": [762, 0]}
    model = fd.Diffusion(domain, initial="K", diffusivity="K", storage="K", inputs=inputs)
    found = fd.solve(model, fd.TimeGrid.uniform(1, 1), probes=corners).probes
    assert [found["top"][0], found["bottom"][0]] == pytest.approx([rows[0, 0], rows[-1, -1]])
