"""(−Δ)^{α/2} u = 1 in the unit ball of any dimension: meshes, and the exact solution."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import Delaunay

from fracdolfinx.core.arrays import Array
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.shapes import make_mesh
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.operators.laplacian.term import FractionalLaplacian


def simplices(points: Array, cells: np.ndarray, comm: MPI.Comm) -> Domain:
    """The mesh of these arrays, as rank 0 has them."""
    dim, keep = points.shape[1], slice(None if comm.rank == 0 else 0)
    name = ("interval", "triangle", "tetrahedron")[dim - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
    cells = np.ascontiguousarray(cells[keep], dtype=np.int64)
    return Domain(mesh.create_mesh(comm, cells, element, np.ascontiguousarray(points[keep])))


def disc(rings: int, comm: MPI.Comm, grading: float = 1.0) -> Domain:
    """Round triangles between circles of the radii 1 − (1 − k/rings)^grading."""
    radii = 1 - np.linspace(1, 0, rings + 1) ** grading
    points = [np.zeros((1, 2))]
    for k, (radius, step) in enumerate(zip(radii[1:], np.diff(radii), strict=True)):
        count = max(6, round(5.5 * radius / step))
        angles = 2 * np.pi * (np.arange(count) + k / 2) / count
        points.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    nodes = np.concatenate(points)
    return simplices(nodes, Delaunay(nodes).simplices, comm)


def ball(cells: int, comm: MPI.Comm, grading: float = 1.0) -> Domain:
    """An octahedron of `cells` layers, blown up to spheres with radii like those of `disc`."""
    cube = make_mesh("cube", cells, bounds=[(0, cells)] * 3, comm=MPI.COMM_SELF).mesh.geometry
    # The cells with x ≥ y ≥ z fill a tetrahedron, which is sheared onto an octant.
    corner = np.rint(cube.x @ np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1]]))[cube.dofmaps[0]]
    corner = corner[(corner >= 0).all(axis=(1, 2))]
    signs = np.array(list(np.ndindex(2, 2, 2))) * 2 - 1
    whole = (corner * signs[:, None, None]).reshape(-1, 3).astype(int)
    nodes, numbers = np.unique(whole, axis=0, return_inverse=True)
    layers = np.abs(nodes).sum(axis=1, keepdims=True)
    directions = np.sin(np.pi / 2 * nodes / np.maximum(layers, 1))
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    radii = 1 - (1 - layers / cells) ** grading
    return simplices(radii * directions, numbers.reshape(-1, 4), comm)


def exit_time_model(domain: Domain, order: float) -> Diffusion:
    """u = Γ(d/2) (1 − |x|²)^{α/2} / (2^α Γ(1 + α/2) Γ((d + α)/2)), the mean exit time."""
    half = domain.dim / 2
    peak = math.gamma(half) / (2**order * math.gamma(1 + order / 2) * math.gamma(half + order / 2))
    return Diffusion(
        domain,
        diffusivity=0.0,
        fractional_laplacian=FractionalLaplacian(order),
        source=1.0,
        initial=0.0,
        exact=f"{peak!r} * abs(1 - x**2 - y**2 - z**2)**{order / 2!r}",
    )
