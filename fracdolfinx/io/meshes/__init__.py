"""Mesh files: gmsh's `.msh` and `.geo`, and XDMF."""

from fracdolfinx.io.meshes.read import read_mesh

__all__ = ["read_mesh"]
