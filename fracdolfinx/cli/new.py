"""Write a commented starter case."""

import argparse
import shlex
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.core.errors import InputError
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.folder import write_text, writing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fracdolfinx new`."""
    parser.add_argument(
        "file", type=Path, nargs="?", default=Path("case.toml"), help="where to write (case.toml)"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> int:
    """Write the file."""

    def write() -> None:
        path = args.file / "case.toml" if args.file.is_dir() else args.file
        if path.exists() and not args.force:
            raise InputError(f"{path} exists; choose another name, or pass --force to replace it")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, files("fracdolfinx.cli").joinpath("starter.toml").read_text("utf-8"))
        print(f"Wrote {path}. Solve it with: fracdolfinx run {shlex.quote(str(path))}")

    on_root(MPI.COMM_WORLD, write)
    return 0
