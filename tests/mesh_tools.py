"""Small mesh files for the tests, and measures taken independently of the reader."""

from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix
import gmsh
import numpy as np
import pytest
from dolfinx import mesh as dmesh

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.meshes import read_mesh
from fracdolfinx.mesh.measures import measure

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
# gmsh's element type, group, and nodes.
HALVES = [(2, 1, (1, 2, 3)), (2, 2, (1, 3, 4))]


def write(path, content):
    on_root(
        COMM, lambda: path.write_bytes(content.encode() if isinstance(content, str) else content)
    )
    return path


def msh_2(nodes=SQUARE, elements=HALVES, names=()):
    """Format 2.2, with every element in the same entity, as converters write it."""
    sections = {
        "PhysicalNames": [f'{dim} {number} "{name}"' for dim, number, name in names],
        "Nodes": [" ".join(map(str, (tag, *x))) for tag, x in nodes.items()],
        "Elements": [
            " ".join(map(str, (i + 1, kind, 2, group, 1, *corners)))
            for i, (kind, group, corners) in enumerate(elements)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


@contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def two_boxes(path, dim, tensor=False, partitions=0, **options):
    """Boxes from x = 0 to 1 and 1 to 3, with overlapping groups, saved by gmsh itself."""

    def save():
        with gmsh_session():
            model, occ = gmsh.model, gmsh.model.occ
            if dim == 1:
                ends = [occ.addPoint(x, 0, 0) for x in (0, 1, 3)]
                occ.addLine(*ends[:2]), occ.addLine(*ends[1:])
            else:
                add = occ.addRectangle if dim == 2 else lambda *a: occ.addBox(*a, 1)
                occ.fragment([(dim, add(0, 0, 0, 1, 1))], [(dim, add(1, 0, 0, 2, 1))])
            occ.synchronize()
            at = {
                x: [
                    t
                    for _, t in model.getEntitiesInBoundingBox(
                        x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1
                    )
                ]
                for x in (0, 1, 3)
            }
            for name, number, tags in ("near", 5, [1]), ("far", 70, [2]), ("both", 2, [1, 2]):
                model.addPhysicalGroup(dim, tags, number, name)
            for name, number, tags in (
                ("in", 5, at[0]),
                ("seam", 6, at[1]),
                ("ends", 1, at[0] + at[3]),
            ):
                model.addPhysicalGroup(dim - 1, tags, number, name)
            if tensor:
                model.mesh.setTransfiniteAutomatic()
            for name, value in {"MeshSizeMin": 0.4, "MeshSizeMax": 0.4, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            model.mesh.generate(dim)
            if partitions:
                model.mesh.partition(partitions)
            gmsh.write(str(path))

    on_root(COMM, save)
    return path


def measures(domain):
    """The whole domain's measure under "", and each group's under its name or (dim, number)."""
    cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    found = {"": measure(domain.mesh, domain.dim, cells)[1]}
    for g in domain.groups:
        found[g.name or (g.dim, g.number)] = measure(domain.mesh, g.dim, g.entities)[1]
    return found


def midpoints(domain, dim, entities):
    return dmesh.compute_midpoints(domain.mesh, dim, entities)


def cell_nodes(mesh):
    """The coordinates of every cell's nodes, in the order of the original cell index."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]
    index = np.concatenate(mesh.comm.allgather(np.array(mesh.topology.original_cell_index[:owned])))
    assert sorted(index) == list(range(len(index)))
    return np.concatenate(mesh.comm.allgather(x))[np.argsort(index)]


def assert_straight(mesh):
    """Every node of a second-order cell lies where the cell's vertices alone would put it."""
    nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    x = cell_nodes(mesh)
    expected = linear.tabulate(0, nodes)[0, :, :, 0] @ x[:, : linear.dim]
    np.testing.assert_allclose(x, expected, atol=1e-9)


def refused(path, reason):
    with pytest.raises(InputError, match=reason) as caught:
        read_mesh(path)
    assert path.name in str(caught.value)
