"""XDMF files from DOLFINx and meshio."""

import shutil

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from mesh_tools import COMM, ROOT, assert_straight, measures, refused, two_boxes, write

from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.meshes import read_mesh

pytestmark = pytest.mark.parallel

MIXED = """<?xml version="1.0"?><Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XYZ">
<DataItem Dimensions="5 3">0 0 0  1 0 0  1 1 0  0 1 0  2 0 0</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem Dimensions="13">2 2 0 3  5 0 1 2 3  4 1 4 2</DataItem>
</Topology>
<Attribute Name="rock" Center="Cell"><DataItem Dimensions="3">1 1 2</DataItem></Attribute>
<Attribute Name="porosity" Center="Cell"><DataItem Dimensions="3">0 .3 .1</DataItem></Attribute>
<Attribute Name="zone" Center="Cell"><DataItem Dimensions="3">0 1 1</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def save(domain, path, encoding="HDF5"):
    with XDMFFile(COMM, path, "w", getattr(XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(domain.cell_tags, domain.mesh.geometry)
        file.write_meshtags(domain.facet_tags, domain.mesh.geometry)
    COMM.barrier()
    return path


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"] if COMM.size == 1 else ["HDF5"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("dim", "tensor"), [(1, False), (2, False), (2, True), (3, False), (3, True)]
)
def test_what_dolfinx_writes(shared_path, dim, tensor, order, encoding):
    source = read_mesh(two_boxes(shared_path / "a.msh", dim, tensor, ElementOrder=order))
    path = save(source, shared_path / "côté est.xdmf", encoding)
    domain = read_mesh(on_root(COMM, lambda: path.rename(path.with_name("renamed.xdmf"))))
    facets = {(dim - 1, number): 1 for number in (1, 5, 6)}
    assert measures(domain) == pytest.approx({"": 3, (dim, 5): 1, (dim, 70): 2, **facets})
    assert domain.bounds[0] == pytest.approx([0, 3])
    assert_straight(domain.mesh)


def test_what_meshio_writes_with_compression():
    # Written by meshio 5.3 from two_boxes(dim=2): a mixed topology, in gzip-compressed chunks.
    domain = read_mesh(ROOT / "tests/data/meshio_boxes.xdmf")
    expected = {"": 3, (2, 2): 3, (2, 5): 1, (2, 70): 2, (1, 1): 2, (1, 5): 1, (1, 6): 1}
    assert measures(domain) == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_mixed_topology_with_two_sets_of_tags(shared_path, encoding):
    domain = read_mesh(write(shared_path / "a.xdmf", MIXED.encode(encoding)))
    found = {(g.dim, g.name): COMM.allreduce(len(g.entities)) for g in domain.groups}
    regions = {(2, "rock:1"): 2, (2, "rock:2"): 1, (2, "zone:1"): 3}
    assert found == {**regions, (1, "rock:1"): 1, (1, "zone:0"): 1}
    assert np.array_equal(domain.cells(2), domain.cells("rock:2"))


@pytest.mark.parametrize(
    ("reason", "old", "new"),
    [
        ("truncated", "</Domain></Xdmf>", ""),
        ("announces 18 numbers and has 15", "5 3", "6 3"),
        ("point 9, which is missing", "4 1 4 2", "4 1 9 2"),
        ("XML entities", "<Xdmf ", '<!DOCTYPE Xdmf [<!ENTITY a "b">]><Xdmf '),
        ("no XDMF grid", "Topology", "Shape"),
    ],
)
def test_faulty_xml_is_refused(shared_path, reason, old, new):
    refused(write(shared_path / "a.xdmf", MIXED.replace(old, new)), reason)


def test_a_missing_or_truncated_data_file_is_refused_quietly(shared_path, capfd):
    path, source = shared_path / "a.xdmf", ROOT / "tests/data/meshio_boxes.xdmf"
    on_root(COMM, lambda: shutil.copy(source, path))
    refused(path, "meshio_boxes.h5' cannot be used: No such file")
    write(shared_path / "meshio_boxes.h5", source.with_suffix(".h5").read_bytes()[:5000])
    refused(path, "truncated")
    assert capfd.readouterr().err == ""
