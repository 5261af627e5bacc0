"""Every kind of gmsh mesh gives its cells and groups, the same on any number of ranks."""

import argparse
import signal

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mesh_tools import (
    COMM,
    HALVES,
    ROOT,
    SQUARE,
    assert_straight,
    cell_nodes,
    gmsh_session,
    measures,
    midpoints,
    msh_2,
    refused,
    two_boxes,
    write,
)

from fracdolfinx.cli import info
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.meshes import read_mesh
from fracdolfinx.mesh.measures import measure
from fracdolfinx.mesh.shapes import make_mesh

pytestmark = pytest.mark.parallel

BOXES = {"": 3, "near": 1, "far": 2, "both": 3, "in": 1, "seam": 1, "ends": 2}
AQUIFER = {"": 2, "sand": 1.5, "clay": 0.5, "river": 1, "outlet": 1, "bedrock": 2, "ground": 2}
REAL = {
    "skfem_annulus": {"": 0.7352671, "exter": 3.118675, "inter": 0.607437},
    "skfem_oriented_squares": {"": 1, "poly_box": 0.04, "background": 0.96},
    "skfem_ex28": {"": 30},
    "skfem_mixedtriquad": {"": 0.3864441},
    "skfem_quadratic_sphere_tet": {"": 0.5235186},
    "nutils_mesh2d_p2_v2": {"": 2, "neumann": 2, "dirichlet": 4, "extra": 2},
    "mfem_nested_cubes": {"": 1, (3, 1): 0.875, (3, 2): 0.125, (2, 1): 1},
}


@pytest.mark.parametrize("name", REAL)
def test_meshes_from_other_projects_give_their_known_measures(name):
    path = ROOT.parent / "shared" / "data" / "meshes" / f"{name}.msh"
    if not path.exists():
        pytest.skip(f"{path.name} belongs to another project and is not here")
    found = measures(read_mesh(path))
    assert {key: found[key] for key in REAL[name]} == pytest.approx(REAL[name], rel=1e-6)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("dim", "cell"),
    [(1, "interval"), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")],
)
def test_every_format_order_and_cell(shared_path, dim, cell, order, binary, version):
    tensor = cell in ("quadrilateral", "hexahedron")
    options = {"ElementOrder": order, "Binary": binary, "MshFileVersion": version}
    domain = read_mesh(two_boxes(shared_path / "boxes.msh", dim, tensor, **options))
    assert (domain.mesh.topology.cell_name(), domain.mesh.geometry.dim) == (cell, dim)
    assert domain.mesh.ufl_domain().ufl_coordinate_element().degree == order
    assert measures(domain) == pytest.approx(BOXES)
    assert_straight(domain.mesh)
    assert np.all(midpoints(domain, dim, domain.cells("near"))[:, 0] < 1)
    assert midpoints(domain, dim - 1, domain.facets("seam"))[:, 0] == pytest.approx(1)
    # Where groups overlap, the tags hold the smallest.
    assert np.array_equal(domain.cell_tags.find(70), domain.cells("far"))
    assert np.array_equal(domain.facet_tags.find(5), domain.facets("in"))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"tensor": True, "ElementOrder": 2, "SecondOrderIncomplete": 1},
        {"SaveParametric": 1},
        {"SaveAll": 1, "FirstNodeTag": 10**6},
        {"partitions": 3},
        {"partitions": 3, "Binary": 1, "PartitionCreateGhostCells": 1},
        {"partitions": 3, "MshFileVersion": 2.2},
    ],
    ids=str,
)
def test_other_ways_that_gmsh_saves(shared_path, dim, options):
    domain = read_mesh(two_boxes(shared_path / "boxes.msh", dim, **options))
    assert measures(domain) == pytest.approx(BOXES)
    assert_straight(domain.mesh)


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
def test_mixed_triangles_and_quadrilaterals_are_split(shared_path, order, incomplete):
    path = shared_path / "disc.msh"

    def save():
        with gmsh_session():
            gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(2, [1], name="disc")
            gmsh.model.addPhysicalGroup(1, [1], name="rim")
            settings = {"RecombineAll": 1, "RecombinationAlgorithm": 0, "ElementOrder": order}
            for name, value in {**settings, "SecondOrderIncomplete": incomplete}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(2)
            gmsh.write(str(path))
            return [len(tags) for tags in gmsh.model.mesh.getElements(2)[1]]

    triangles, quadrilaterals = on_root(COMM, save)
    domain = read_mesh(path)
    assert domain.mesh.topology.index_map(2).size_global == triangles + 2 * quadrilaterals
    half = np.pi / COMM.allreduce(len(domain.facets("rim")))
    polygon = np.pi * np.sin(2 * half) / (2 * half)
    # A parabolic segment is 2/3 of its chord times its height.
    segments = np.pi / half * 4 / 3 * np.sin(half) * (1 - np.cos(half))
    assert measures(domain)["disc"] == pytest.approx(polygon + (order - 1) * segments)


def test_boundary_triangles_cut_against_the_tetrahedra(shared_path):
    script = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3};
        Transfinite Curve{:} = 4; Transfinite Surface{:} Alternate; Transfinite Volume{1};
        Physical Volume(1) = {1};
        For side In {1:6}
            Physical Surface(side) = {side};
        EndFor
    """
    domain = read_mesh(write(shared_path / "box.geo", script))
    for number, side in enumerate(["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"], start=1):
        assert np.array_equal(domain.facets(number), np.sort(domain.facets(side)))


def test_a_dart_is_cut_inside_itself(shared_path):
    nodes = {1: (0, 0, 0), 2: (4, -1, 0), 3: (3, 0, 0), 4: (4, 1, 0), 5: (0, 1, 0)}
    for corners in (1, 2, 3, 4), (2, 3, 4, 1):
        text = msh_2(nodes, [(3, 1, corners), (2, 2, (1, 4, 5))])
        assert measures(read_mesh(write(shared_path / "dart.msh", text)))[2, 1] == pytest.approx(3)


def test_measures_of_curved_cells_agree_with_assembly(shared_path):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Physical Surface("skin") = {1};'
    domain = read_mesh(write(shared_path / "ball.geo", script + "Mesh.ElementOrder = 2;\n"))
    exact = {"quadrature_degree": 8}
    ds = ufl.ds(domain=domain.mesh, subdomain_data=domain.facet_tags, metadata=exact)
    forms = {"": 1 * ufl.dx(domain=domain.mesh, metadata=exact), "skin": 1 * ds(1)}
    assembled = {k: COMM.allreduce(fem.assemble_scalar(fem.form(f))) for k, f in forms.items()}
    assert measures(domain) == pytest.approx(assembled, rel=1e-10)
    assert assembled == pytest.approx({"": 4 * np.pi / 3, "skin": 4 * np.pi}, rel=1e-3)


def test_gaps_unused_nodes_and_a_raised_plane_at_map_coordinates(shared_path):
    corner = np.array([4.5e5, 5.6e6, 120.0])
    nodes = {10**9 * tag: corner + SQUARE[tag] for tag in (3, 1, 4, 2)} | {7: (0, 0, 0)}
    elements = [(k, g, [10**9 * n for n in nodes]) for k, g, nodes in [*HALVES, (1, -1, (1, 2))]]
    domain = read_mesh(write(shared_path / "map.msh", msh_2(nodes, [*elements, (15, 9, [7])])))
    assert measures(domain) == {"": 1, (2, 1): 0.5, (2, 2): 0.5, (1, 1): 1}
    assert np.array_equal(domain.bounds, corner[:2, None] + [0, 1])


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [1, 2])
def test_a_rank_may_have_no_cells(shared_path, cells):
    text = msh_2(elements=[*HALVES[:cells], (1, 4, (1, 3))], names=[(1, 4, "diagonal")])
    domain = read_mesh(write(shared_path / "tiny.msh", text))
    assert measures(domain)[""] == cells / 2
    assert measures(domain)["diagonal"] == pytest.approx(2**0.5)
    assert COMM.allreduce(len(domain.facets("ymin"))) == 1
    assert f"{cells} (triangle" in info.describe(domain)[0]


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [1, 2, 3, 4])
def test_a_few_intervals_have_two_ends(shared_path, cells):
    nodes = {n: (n, 0, 0) for n in range(1, cells + 2)}
    elements = [(1, n, (n, n + 1)) for n in range(1, cells + 1)] + [(15, n, (n,)) for n in nodes]
    domain = read_mesh(write(shared_path / "line.msh", msh_2(nodes, elements)))
    assert measure(domain.mesh, 0, domain.facets("all"))[0] == 2
    expected = {(1, n): 1 for n in range(1, cells + 1)} | {(0, n): 1 for n in nodes}
    assert measures(domain) == pytest.approx({"": cells, **expected})


@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "tensor"), [(1, False), (2, False), (3, False), (3, True)])
def test_cells_and_groups_do_not_depend_on_the_ranks(shared_path, dim, tensor):
    path = two_boxes(shared_path / "boxes.msh", dim, tensor, ElementOrder=2)
    spread, whole = read_mesh(path), read_mesh(path, comm=MPI.COMM_SELF)
    assert np.array_equal(cell_nodes(spread.mesh), cell_nodes(whole.mesh))
    facets = spread.mesh.topology.index_map(dim - 1)
    local = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    on_seam = np.isclose(midpoints(spread, dim - 1, local)[:, 0], 1)
    assert np.array_equal(spread.facets("seam"), local[on_seam])
    cells = spread.mesh.topology.index_map(dim)
    local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    assert np.array_equal(spread.cells("far"), local[midpoints(spread, dim, local)[:, 0] > 1])
    # DOLFINx's own search, which users' forms rely on, finds no boundary between the ranks.
    exterior = dmesh.exterior_facet_indices(spread.mesh.topology)
    assert measure(spread.mesh, dim - 1, exterior)[1] == pytest.approx([2, 8, 14][dim - 1])
    assert info.describe(spread) == info.describe(whole)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [1, 5])
@pytest.mark.parametrize("cell", ["simplex", "tensor"])
@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_built_in_shapes_do_not_depend_on_the_ranks(shape, cell, cells):
    spread, whole = (make_mesh(shape, cells, cell=cell, comm=c) for c in (COMM, MPI.COMM_SELF))
    assert np.array_equal(cell_nodes(spread.mesh), cell_nodes(whole.mesh))


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\n"),
        ("utf-8", "\r\n"),
        ("utf-8", "\r"),
        ("utf-8", " \n\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("utf-16-le", "\n"),
        ("utf-32", "\n"),
        ("cp1252", "\r\n"),
    ],
)
def test_a_mesh_as_an_editor_saves_it(shared_path, encoding, newline):
    text = (ROOT / "meshes/aquifer.msh").read_text().replace("river", "rivière d’été")
    path = shared_path / "Aquifère: côté est.MSH"
    domain = read_mesh(write(path, text.replace("\n", newline).rstrip().encode(encoding)))
    assert measures(domain)["rivière d’été"] == pytest.approx(1)
    assert np.array_equal(
        cell_nodes(domain.mesh), cell_nodes(read_mesh(ROOT / "meshes/aquifer.msh").mesh)
    )


@pytest.mark.parametrize("name", ["aquifer.msh", "aquifer.geo"])
def test_the_aquifer(name):
    assert measures(read_mesh(ROOT / "meshes" / name)) == pytest.approx(AQUIFER)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_script_runs_with_its_includes_but_not_its_option_file(shared_path, encoding):
    folder, witness = shared_path / "côté est", shared_path / "ran"
    folder.mkdir(exist_ok=True)
    write(folder / "size.geo", "width = 3;\n")
    write(folder / "été.geo.opt", f'Printf("ran") > "{witness}";\n')
    script = (
        'Include "size.geo";\r\nSetFactory("OpenCASCADE");\r\nRectangle(1) = {0, 0, 0, width, 1};'
    )
    assert measures(read_mesh(write(folder / "été.geo", script.encode(encoding)))) == {
        "": pytest.approx(3)
    }
    assert not witness.exists()


def test_a_faulty_script_is_refused_with_its_line(shared_path):
    refused(write(shared_path / "typo.geo", "a = 1;\nPoint(1) = {0, 0;\n"), "line 2: syntax error")


def test_the_callers_gmsh_session_and_signal_handler_survive():
    handler = signal.getsignal(signal.SIGINT)
    with gmsh_session():
        gmsh.model.add("mine")
        gmsh.model.occ.addPoint(1, 2, 3)
        gmsh.model.occ.synchronize()
        read_mesh(ROOT / "meshes/aquifer.geo")
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
    assert signal.getsignal(signal.SIGINT) is handler


def test_info_lists_cells_groups_and_measures_once(shared_path, capsys):
    elements = [(2, 0, (1, 2, 3)), HALVES[1], (1, 4, (1, 3)), (1, 5, (1, 2))]
    path = write(shared_path / "a.msh", msh_2(elements=elements, names=[(1, 4, "cut\x1b[2J")]))
    parser = argparse.ArgumentParser()
    info.add_arguments(parser)
    assert info.run(parser.parse_args([str(path)])) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    expected = [
        str(path),
        "cells 2 (triangle, first order, 2D)",
        "vertices 4",
        "bounds x 0 to 1, y 0 to 1",
        "area 1",
        "boundary length 4",
        "",
        "region number cells area",
        "(unnamed) 2 1 0.5",
        "(in no group) 1 0.5",
        "",
        "boundary number facets length",
        r"cut\x1b[2J 4 1 1.414214 interior",
        "(unnamed) 5 1 1",
        "(in no group) 3 3",
    ]
    assert lines == (expected if COMM.rank == 0 else [])
