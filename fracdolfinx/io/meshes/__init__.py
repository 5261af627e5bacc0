"""Mesh files: gmsh's `.msh` and `.geo`, XDMF, and VTK's `.vtu`."""

from fracdolfinx.io.meshes.read import read_mesh

__all__ = ["read_mesh"]
