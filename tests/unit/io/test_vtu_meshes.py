"""`.vtu` files as VTK writes them, and our snapshots as VTK interpolates them."""

import base64
import re
import warnings
import zlib
from itertools import product

import numpy as np
import pytest
import pyvista
from commands import ROOT
from mesh_tools import COMM, assert_straight, measures, refused, write
from runs.cli.test_command import command, snapshots
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.meshes import tag_sets
from fracdolfinx.mesh.measures import measure


def blocks(kind, order=1):
    """Two unit boxes side by side along x, filled with VTK's own cells of this type."""
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.SetOutputPrecision(1)
    source.Update()
    grid = pyvista.wrap(source.GetOutput())
    grid.clear_data()
    far = [grid.get_cell(i).points[:, 0].mean() > 1 for i in range(grid.n_cells)]
    grid.cell_data["rock"] = np.where(far, 7, 3).astype(np.int32)
    return grid


def save(grid, path, *settings):
    def store():
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetInputData(grid)
        writer.SetFileName(str(path))
        for setting in settings:
            getattr(writer, setting)()
        writer.SetBlockSize(64)
        assert writer.Write()

    on_root(COMM, store)
    return path


def assert_two_boxes(domain):
    dim = domain.dim
    assert measures(domain) == pytest.approx({"": 2, (dim, 3): 1, (dim, 7): 1})
    assert measure(domain.mesh, dim - 1, domain.exterior)[1] == pytest.approx((2, 6, 10)[dim - 1])
    assert_straight(domain.mesh)


@pytest.mark.parametrize(
    "mode",
    ["SetDataModeToAscii", "SetDataModeToBinary", "EncodeAppendedDataOn", "EncodeAppendedDataOff"],
)
def test_every_encoding(tmp_path, mode):
    for packing, bits, order in product(("None", "ZLib", "LZMA"), (32, 64), ("Big", "Little")):
        settings = (f"SetCompressorTypeTo{packing}", f"SetHeaderTypeToUInt{bits}")
        path = save(blocks(10), tmp_path / "a.vtu", mode, *settings, f"SetByteOrderTo{order}Endian")
        assert_two_boxes(fd.read_mesh(path))


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        *product((3, 5, 9, 10, 12, 13, 14, 21, 22, 23, 24, 25, 26, 27, 28, 29, 35), [1]),
        *product((68, 69, 70, 71, 72), (1, 2, 3, 4, 5)),
        (73, 2),
    ],
)
def test_every_cell_type(tmp_path, kind, order):
    assert_two_boxes(fd.read_mesh(save(blocks(kind, order), tmp_path / "a.vtu")))


def test_lagrange_hexahedra_of_older_files_are_numbered_as_vtk_takes_them(tmp_path):
    grid = blocks(72, 3)
    nodes = grid.cell_connectivity.reshape(2, 64).copy()
    nodes[:, 28:32] = nodes[:, [30, 31, 28, 29]]
    old = pyvista.UnstructuredGrid(np.insert(nodes, 0, 64, axis=1).ravel(), [72, 72], grid.points)
    old.cell_data["rock"] = grid["rock"]
    text = save(old, tmp_path / "a.vtu", "SetDataModeToAscii").read_text()
    path = write(tmp_path / "a.vtu", re.sub(r'version="2\.\d"', 'version="1.0"', text))
    assert np.array_equal(pyvista.read(path).cell_connectivity, grid.cell_connectivity)
    assert_two_boxes(fd.read_mesh(path))


@pytest.mark.parametrize("depth", [1, 2])
def test_pixels_and_voxels(tmp_path, depth):
    grid = pyvista.ImageData(dimensions=(3, 2, depth)).cast_to_unstructured_grid()
    grid.cell_data["rock"] = [3.0, 7.0]
    grid.cell_data["porosity"] = [0.3, 0.2]
    assert_two_boxes(fd.read_mesh(save(grid, tmp_path / "a.vtu")))


@pytest.mark.parallel
def test_strips_polygons_boundary_cells_and_names(shared_path):
    points = np.array([(x, y, 0.0) for x in range(3) for y in range(2)])
    cells = [4, 0, 1, 2, 3, 4, 2, 4, 5, 3, 3, 0, 2, 4, 2, 4, 5, 1, 0]
    grid = pyvista.UnstructuredGrid(cells, [6, 7, 4, 3, 1], points)
    grid.cell_data["part"] = ["sand", "clay", "bed", "well", "corner"]
    for mode in "SetDataModeToAscii", "SetDataModeToBinary":
        found = measures(fd.read_mesh(save(grid, shared_path / "a.vtu", mode)))
        assert found == pytest.approx({"": 2, "sand": 1, "clay": 1, "bed": 2, "well": 1})
    grid.clear_data()
    grid.cell_data["region"], grid.cell_data["side"] = [4, 5, 0, 0, 0], [0, 0, 8, 9, 0]
    domain = fd.read_mesh(save(grid, shared_path / "a.vtu"))
    numbers = {group.name: group.number for group in domain.groups}
    assert (numbers["region:5"], numbers["side:8"], measures(domain)["side:8"]) == (5, 8, 2)


@pytest.mark.parallel
def test_pieces_are_joined_and_ghosts_left_out(shared_path):
    grid, texts = blocks(71, 3), []
    for rock in (3, 7):
        piece = grid.extract_cells(grid["rock"] >= rock)
        piece.cell_data["vtkGhostType"] = (piece["rock"] != rock).astype(np.uint8)
        piece.points += rock * 1e-16
        texts.append(save(piece, shared_path / f"{rock}.vtu", "SetDataModeToAscii").read_text())
    second = re.search(r"<Piece.*</Piece>", texts[1], re.S)[0]
    path = write(shared_path / "a.vtu", texts[0].replace("</Piece>", f"</Piece>{second}"))
    assert_two_boxes(fd.read_mesh(path))


def test_an_array_that_numbers_the_cells_makes_no_groups(tmp_path, monkeypatch):
    grid = blocks(10)
    grid.cell_data["id"] = np.arange(grid.n_cells)
    monkeypatch.setattr(tag_sets, "MAX_GROUPS_PER_SET", 5)
    with pytest.warns(UserWarning, match="'id' has 24 different values"):
        assert_two_boxes(fd.read_mesh(save(grid, tmp_path / "a.vtu")))


@pytest.mark.parallel
def test_refusals(shared_path):
    path = shared_path / "a.vtu"
    refused(save(blocks(5), path, "SetCompressorTypeToLZ4"), "save it with ZLib")
    refused(save(blocks(15), path), "type 15 with 10 nodes")
    refused(write(path, "# vtk DataFile Version 2.0\n"), "legacy format")
    refused(write(path, '<VTKFile type="PolyData"/>'), "save it as an unstructured grid")
    refused(write(path, '<!DOCTYPE a [<!ENTITY b "c">]><VTKFile/>'), "entities")
    listing = '<VTKFile><PUnstructuredGrid><Piece Source="b.vtu"/></PUnstructuredGrid></VTKFile>'
    refused(write(shared_path / "a.pvtu", listing), "piece 'b.vtu', No such file")
    text = save(blocks(5), path, "SetDataModeToBinary", "SetHeaderTypeToUInt64").read_text()
    COMM.barrier()
    packed = zlib.compress(bytes(10**6))
    for size, reason in (2**50, "unpacking it needs about"), (144, "another size"):
        header = np.array([1, size, 0, len(packed)], "<u8").tobytes()
        bomb = (base64.b64encode(header) + base64.b64encode(packed)).decode()
        refused(write(path, re.sub(r"(<Points>\s*<[^>]*>)[^<]*", rf"\g<1>{bomb}", text)), reason)


@pytest.mark.parametrize(
    "mode", ["SetDataModeToAscii", "SetDataModeToBinary", "EncodeAppendedDataOff"]
)
def test_no_damage_crashes(tmp_path, mode):
    path = save(blocks(22), tmp_path / "a.vtu", mode)
    data, rng = path.read_bytes(), np.random.default_rng(5)
    for length in rng.integers(1, len(data) - 20, size=30):
        refused(write(path, data[:length]), "truncated")
    for at in rng.integers(len(data), size=300):
        write(path, data[:at] + bytes([rng.choice(list(b"0179-.=A \xff"))]) + data[at + 1 :])
        with warnings.catch_warnings(action="ignore"):
            try:
                assert fd.read_mesh(path).dim == 2
            except fd.InputError as error:
                assert path.name in str(error)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("shape", "cell"),
    [("interval", "simplex"), *product(("square", "cube"), ("simplex", "tensor"))],
)
def test_cubic_snapshots_are_exact_in_vtk_and_read_back(shared_path, shape, cell):
    case = write(
        shared_path / "case.toml",
        f"mesh = {{ shape = '{shape}', cell = '{cell}', cells = 2, degree = 3 }}\n"
        "equation = { initial = '(1 + x - 2*y + 3*z)^3', memory = { order = '(x^3 + y*z)/3' } }\n"
        "time = { end = 1, steps = 1 }\noutput = { plots = false }",
    )
    assert command("run", case, "--out", shared_path / "out", "--quiet") == 0
    (_, grid), _ = snapshots(shared_path / "out")
    for i, place in enumerate(np.random.default_rng(0).dirichlet([1] * 4, grid.n_cells)):
        element, nodes = grid.GetCell(i), grid.cell_connectivity.reshape(grid.n_cells, -1)[i]
        at, weights = [0.0] * 3, [0.0] * len(nodes)
        element.EvaluateLocation(reference(0), place[:3], at, weights)
        x, y, z = at
        assert weights @ grid["u"][nodes] == pytest.approx((1 + x - 2 * y + 3 * z) ** 3, abs=1e-11)
        assert weights @ grid["order"][nodes] == pytest.approx((x**3 + y * z) / 3, abs=1e-13)
    suffix = ".pvtu" if COMM.size > 1 else ".vtu"
    domain = fd.read_mesh(shared_path / "out" / "fields" / f"u_000000{suffix}")
    assert measures(domain)[""] == pytest.approx(1)
    assert measure(domain.mesh, domain.dim - 1, domain.exterior)[1] == pytest.approx(2 * domain.dim)
    assert_straight(domain.mesh)


@pytest.mark.parallel
def test_a_snapshot_keeps_its_regions(shared_path):
    quick = ("--quiet", "--set", "time.steps=2", "output.plots=false", "mesh.degree=3")
    assert command("run", ROOT / "demos" / "aquifer.toml", "--out", shared_path, *quick) == 0
    suffix = ".pvtu" if COMM.size > 1 else ".vtu"
    domain = fd.read_mesh(shared_path / "fields" / f"u_000000{suffix}")
    assert measures(domain) == pytest.approx({"": 2, (2, 1): 1.5, (2, 2): 0.5})
    assert measure(domain.mesh, 1, domain.exterior)[1] == pytest.approx(6)
