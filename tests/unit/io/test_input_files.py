"""Rasters, points, cell data and series from files, as programs and people save them."""

import io
import sys

import gmsh
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile
from mesh_tools import COMM, gmsh_session, write

from fracdolfinx.coefficients.inputs.base import cell_centres
from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.inputs import read_input
from fracdolfinx.io.meshes import read_mesh
from fracdolfinx.mesh.shapes import make_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
HEAD = "ncols 3\nnrows 2\nxllcorner 500000.5\nyllcorner 4100000\ncellsize 10\nNODATA_value -1\n"
CLEAN = HEAD + "1.5 2 3\n4 -1 6.25\n"
VALUES = np.array([[1.5, 2, 3], [4, np.nan, 6.25]])
BOUNDS = [[500000.5, 500030.5], [4100000, 4100020]]


def assert_is_the_raster(raster):
    centres = [[500005.5, 500015.5, 500025.5] * 2, [4100015] * 3 + [4100005] * 3]
    assert np.array_equal(raster.sample(np.array(centres)), VALUES.ravel(), equal_nan=True)
    assert np.array_equal(raster.bounds, BOUNDS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper().replace(" ", " \t ").replace("\n", " \r\n"),
        CLEAN.replace("\n", "\r"),
        "\ufeff" + CLEAN + "\n\n\x1a",
        CLEAN.encode("utf-16"),
        CLEAN.replace(".", ","),
        CLEAN.replace(".", ",").replace(" ", ";"),
        CLEAN.replace(" ", ","),
        HEAD + "1.5, 2, 3,\n4, -1, 6.25",
        CLEAN.replace("cellsize 10", "dx 10\ndy 10"),
        CLEAN.replace("corner 500000.5", "center 500005.5").replace(
            "corner 4100000", "center 4100005"
        ),
        HEAD + "1.5 2\n3\n4 -1\n6.25\n",
        HEAD + "1.5 2 3 4\n-1 6.25\n",
        "Conductivity\n# from the survey\n" + CLEAN.replace("-1", "−1"),
        HEAD + "0.15D+01 2e0 +3.\n4 -1.000 6.25\n",
        CLEAN.replace("NODATA_value -1\n", "").replace("-1", "-9999"),
        *(CLEAN.replace("-1", word) for word in ("nan", "-nan(ind)", "1.#QNAN", "NA")),
        CLEAN.replace("-1", "-3.4028234663852886e+38", 1).replace("-1", "-3.40282e+38"),
    ],
    ids=range(21),
)
def test_esri_ascii(shared_path, text):
    assert_is_the_raster(read_input(write(shared_path / "k.txt", text)))


@pytest.mark.parametrize(
    "text, message",
    [
        (CLEAN[:-6], "5 values, and its header announces 2 rows of 3; line 8 has 2"),
        (HEAD + "1 2\n3 4 5 6\n", "needs 3 values; line 7 has 2"),
        (HEAD + "1 2\n3 4\n5 6\n", "swapped"),
        (CLEAN.replace("6.25", "six"), "line 8 has 'six'"),
        (CLEAN.replace("6.25", "6,25"), "commas"),
        (CLEAN.replace("6.25", "inf"), "row 2, column 3 is infinite"),
        (CLEAN.replace("cellsize 10\n", ""), "needs one of cellsize and dx"),
        (CLEAN.replace("cellsize 10", "cellsize -10"), "must be positive"),
        (CLEAN.replace("cellsize", "celsize"), "did you mean 'cellsize'"),
        (CLEAN.replace("ncols 3", "ncols 3000000000"), "from 1 to 67,108,864"),
        (CLEAN.replace("ncols 3", "ncols 2.5"), "whole number"),
        (HEAD + "-1 " * 6, "no data in any"),
        ("", "empty"),
        ("a,b\n1,2\n", "not a raster, and has no header"),
    ],
)
def test_refused_text(shared_path, text, message):
    with pytest.raises(InputError, match=f"k.asc.*{message}"):
        read_input(write(shared_path / "k.asc", text))


def npy(path, array):
    np.save(buffer := io.BytesIO(), array)
    return write(path, buffer.getvalue())


def test_npy(shared_path):
    path = npy(shared_path / "a.npy", VALUES[::-1].T.astype(">f4"))
    assert_is_the_raster(read_input(path, bounds=BOUNDS))
    marked = npy(shared_path / "b.npy", np.nan_to_num(VALUES, nan=-9999))
    assert_is_the_raster(read_input(marked, bounds=BOUNDS, axes="-yx", missing=[-9999]))
    with pytest.warns(UserWarning, match="looks like a mark"):
        read_input(marked, bounds=BOUNDS)
    for file, keys, message in [
        (path, {}, "give bounds"),
        (path, {"bounds": [0, 1]}, "each of the 2 axes"),
        (path, {"bounds": BOUNDS, "axes": "xx"}, "axes must name"),
        (path, {"bounds": BOUNDS, "column": "a"}, "unknown key for the kind 'raster'"),
        (path, {"bonds": BOUNDS}, "did you mean 'bounds'"),
        (npy(shared_path / "c.npy", np.array([{}])), {}, "array of numbers"),
        (npy(shared_path / "d.npy", np.array([1j])), {}, "not real numbers"),
        (write(shared_path / "e.npy", path.read_bytes()[:-3]), {}, "whole array"),
        (shared_path / "none.npy", {}, "No such file"),
        (shared_path, {}, "not a regular file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_input(file, **keys)


def geotiff(path, bands, transform=(10, 0, 500000.5, 0, -10, 4100020), scale=1.0, **options):
    rasterio = pytest.importorskip("rasterio")

    def save():
        shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        place = rasterio.Affine(*transform)
        with rasterio.open(path, "w", dtype=bands.dtype, transform=place, **shape, **options) as f:
            f.write(bands)
            f.scales = [scale] * len(bands)

    on_root(COMM, save)
    return path


def test_geotiff(shared_path, monkeypatch):
    path, packed = shared_path / "a.tif", np.nan_to_num(4 * VALUES, nan=-7).astype(np.int16)
    assert_is_the_raster(read_input(geotiff(path, VALUES[None], compress="lzw", predictor=3)))
    assert_is_the_raster(read_input(geotiff(path, packed[None], scale=0.25, nodata=-7)))
    upward = (10, 0, 500000.5, 0, 10, 4100000)
    assert_is_the_raster(read_input(geotiff(path, VALUES[None, ::-1], upward)))
    assert_is_the_raster(read_input(geotiff(path, np.array([0 * VALUES, VALUES])), band=2))
    with pytest.raises(InputError, match="2 bands"):
        read_input(path)
    with pytest.raises(InputError, match="rotated"):
        read_input(geotiff(path, VALUES[None], (10, 1, 0, 1, -10, 0)))
    with pytest.raises(InputError, match="damaged"):
        read_input(write(shared_path / "b.tif", path.read_bytes()[:100]))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"fracdolfinx\[geotiff\]"):
        read_input(path)


@pytest.mark.parametrize(
    "text, keys",
    [
        ("t,value\n0,0\n1.5,2.5\n3,1\n", {}),
        ("Logger 7\nTime;T;Conc (mg/L)\n3;9;1\n0;9;0\n1,5;9;2,5\n", {"column": "conc"}),
        ("0 0\n1.5 2.5\n3 1\n", {"column": 2, "columns": {"t": 1}}),
        ("t,c\n0,0\n1.5,2.5\n3,1\n", {"column": 2}),
        (
            "t (min),c\n0,n.d.\n90,2.5\n180,1\n",
            {"column": "c", "time_unit": "h", "non_detects": "zero"},
        ),
        ("t,c\n0,0\n1.5,2.5\n3,<2\n", {"column": "c", "non_detects": "half"}),
        (
            "date,c\n2024-05-13 08:00,0\n2024-05-13 09:30,2.5\n2024-05-13 11:00,1\n",
            {"column": "c", "time_unit": "h", "time_origin": "2024-05-13 08:00"},
        ),
    ],
)
def test_series(shared_path, text, keys):
    series = read_input(write(shared_path / "a.csv", text), **keys)
    assert series.t.tolist() == [0, 1.5, 3] and series.values.tolist() == [0, 2.5, 1]


@pytest.mark.parametrize(
    "text, keys, message",
    [
        ("t,value\n0,0\n2,1\n1,1\n2,3\n", {}, "several values at t = 2"),
        ("t,value\n0,1\n", {}, "two different times"),
        ("t,value\n0,1\n1,<2\n", {}, 'line 3.*set non_detects to "zero"'),
        ("t,value\n0,1\n1,2\n", {"interpolation": "cubic"}, "unknown interpolation"),
        (
            "t,value\n0,1\n1,2\n",
            {"column": "c", "time_unit": "h"},
            "no header names the column 'c'",
        ),
        ("t,x,value\n0,1,1\n1,2,2\n", {}, "both times and places"),
        ("x,y,value\n0,0,1\n1,1,2\n2,2,2\n", {}, "on a line"),
        ("x,y,value\n0,0,1\n0,0,2\n1,0,2\n0,1,2\n", {}, r"different values at \(0, 0\)"),
        ("x,y,value\n0,0,1\n1,,2\n0,1,2\n", {}, "line 3 has a value, but no y"),
    ],
)
def test_refused_tables(shared_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        read_input(write(shared_path / "a.csv", text), **keys)


def test_a_gap_in_a_series_is_announced(shared_path):
    path = write(shared_path / "a.csv", "t,value\n0,1\n1,-9999\n2,3\n")
    with pytest.warns(UserWarning, match=r"1 row\(s\) have no value"):
        assert read_input(path, missing=[-9999]).at(1.0, "c") == 2
    with pytest.warns(UserWarning, match="line 2.*about 0"):
        read_input(write(path, "t,value\nabout 0,1\n1,2\n2,3\n3,2\n"))


@pytest.mark.parametrize(
    "text, keys",
    [
        ("x,y,value\n0,0,1\n0,2,3\n1.5,0,2\n", {}),
        ("well;K (m/d);Y (m);X (m);z\nB;3;2;0;7\nA;1;0;0;7\nC;2;0;1,5;7\n", {"column": "K"}),
        ("X Y Z\n0 0 1\n0 2 3\n1.5 0 2\n", {"column": "z"}),
        ("E,N,value\n0,0,1\n0,2,3\n1.5,0,2\n", {"columns": {"x": "E", "y": "N"}}),
        ("0 0 1\n0 2 3\n1.5 0 2\n", {"column": 3, "columns": {"x": 1, "y": 2}}),
        ("x,y,k\n0,0,1\n0,2,3\n1.5,0,2\n", {"column": 3}),
        ("t,x,y,value\n9,0,0,1\n8,0,2,3\n7,1.5,0,2\n", {"kind": "points"}),
    ],
)
def test_points(shared_path, text, keys):
    data = read_input(write(shared_path / "a.csv", text), **keys)
    assert data.points.tolist() == [[0, 0], [0, 2], [1.5, 0]] and data.values.tolist() == [1, 3, 2]


def plane(x):
    return 1 + x[0] + 10 * x[1]


def in_cells(data, domain):
    centres = cell_centres(domain.mesh)
    return centres, data.on(domain, "K").sample(centres, np.arange(centres.shape[1]))


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_what_gmsh_writes_as_element_data(shared_path, version, binary):
    path = shared_path / "a.msh"

    def save():
        with gmsh_session():
            gmsh.model.add("m")
            gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(1, [1, 2], 3)
            gmsh.model.addPhysicalGroup(2, [1], 1)
            gmsh.model.mesh.generate(2)
            tags = gmsh.model.mesh.getElementsByType(2)[0]
            values = plane(gmsh.model.mesh.getBarycenters(2, -1, False, True).reshape(-1, 3).T)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(path))
            gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
            for name, given in (("other", -values), ("log K", values)):
                view = gmsh.view.add(name)
                gmsh.view.addHomogeneousModelData(view, 0, "m", "ElementData", tags, given)
                gmsh.view.write(view, str(path), append=True)

    on_root(COMM, save)
    centres, values = in_cells(read_input(path, field="log K"), read_mesh(path))
    assert np.allclose(values, plane(centres))
    with pytest.raises(InputError, match="Known: other, log K"):
        read_input(path, field="porosity")


def test_cell_data_of_a_vtk_grid_whose_cells_are_cut(shared_path):
    pyvista = pytest.importorskip("pyvista")
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [-1, 0, 0]]
    cells = [3, 1, 4, 2, 2, 0, 1, 4, 0, 1, 2, 3, 3, 5, 0, 3]
    grid = pyvista.UnstructuredGrid(cells, [5, 3, 9, 5], np.array(points, dtype=float))
    grid.cell_data["K"] = [0.3, 99, 0.2, 0.1]
    on_root(COMM, lambda: grid.save(shared_path / "a.vtu"))
    data = read_input(shared_path / "a.vtu", field="K")
    centres, values = in_cells(data, read_mesh(shared_path / "a.vtu"))
    assert np.allclose(values, 0.2 + 0.1 * np.floor(centres[0]))
    with pytest.raises(InputError, match="belongs to another mesh"):
        in_cells(data, make_mesh("square", 4))


@pytest.mark.parametrize("shape, cell", [("square", "simplex"), ("cube", "tensor")])
def test_a_function_that_dolfinx_writes(shared_path, shape, cell):
    domain, path = make_mesh(shape, 3, cell=cell), shared_path / "a.xdmf"
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="K")
    function.interpolate(plane)
    with XDMFFile(COMM, path, "w") as file:
        file.write_mesh(domain.mesh)
        file.write_function(function)
    COMM.barrier()
    for mesh in (read_mesh(path), domain):
        centres, values = in_cells(read_input(path, field="K"), mesh)
        assert np.allclose(values, plane(centres))
