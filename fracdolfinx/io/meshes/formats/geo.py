"""Meshing a gmsh script.

gmsh has one global session and takes over signals, so it runs in a process of its own.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.resources import machine_memory
from fracdolfinx.io.meshes.contents import Contents, read_bytes
from fracdolfinx.io.meshes.formats.msh import read_msh

_MESHER = Path(__file__).with_name("mesher.py")


def read_geo(path: Path) -> Contents:
    """Run the script and return the mesh of its geometry."""
    with tempfile.TemporaryDirectory(prefix="fracdolfinx-") as folder:
        script = _plain_text(path.absolute(), Path(folder) / "script")
        mesh = Path(folder) / "mesh.msh"
        # -P keeps this folder's modules from hiding those that gmsh imports.
        command = [sys.executable, "-P", str(_MESHER), str(script), str(mesh)]
        run = subprocess.run(
            [*command, str(machine_memory())], stdin=subprocess.DEVNULL, capture_output=True
        )
        if run.returncode != 0 or not mesh.exists():
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            reason = lines[-1] if lines else f"it stopped early, with status {run.returncode}"
            raise InputError(f"gmsh made no mesh: {reason.replace(str(script), path.name)}")
        return read_msh(mesh)


def _plain_text(path: Path, folder: Path) -> Path:
    """The script, or if gmsh cannot read its encoding, a copy with the same neighbours."""
    text = read_bytes(path)
    if b"\n" not in text:
        text = text.replace(b"\r", b"\n")
    if text == path.read_bytes().removeprefix(b"\xef\xbb\xbf"):
        return path
    folder.mkdir()
    for neighbour in path.parent.iterdir():
        if neighbour.name != path.name:
            (folder / neighbour.name).symlink_to(neighbour)
    (folder / path.name).write_bytes(text)
    return folder / path.name
