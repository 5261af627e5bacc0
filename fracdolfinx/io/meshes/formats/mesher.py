"""The process that meshes a script: mesher.py SCRIPT MESH MEMORY_IN_BYTES.

It imports nothing of the package, because that would start MPI inside another job.
"""

import contextlib
import resource
import sys

import psutil


def mesh_script(script: str, target: str, memory: int) -> None:
    """Mesh `script` in its geometry's dimension and write `target` in format 4.1."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise RuntimeError(
            f"{error}. Install it with 'pip install gmsh'; on Debian it also needs 'apt-get "
            "install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1'"
        ) from None

    # A mesh size typed far too small then fails here, and does not exhaust the machine.
    with contextlib.suppress(ValueError, OSError):
        limit = psutil.Process().memory_info().vms + memory
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # gmsh.open and gmsh.merge would also run a SCRIPT.opt that lies beside the script.
    gmsh.parser.parse(script)
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    dim = max((dim for dim, _ in gmsh.model.getEntities()), default=0)
    if dim < 1:
        raise RuntimeError("the script draws no curve, surface or volume")
    # The script may have made its mesh itself, and refined it.
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    if not gmsh.model.getPhysicalGroups(dim):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    for option, value in {"MshFileVersion": 4.1, "Binary": 1, "PartitionSplitMeshFiles": 0}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        mesh_script(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except Exception as failure:
        silent = "it gave no reason, as when it runs out of memory; check the mesh sizes"
        sys.exit(" ".join(str(failure).split()) or silent)
