"""List a mesh's cells, regions and boundaries, with their measures."""

import argparse
from pathlib import Path

import numpy as np

from fracdolfinx.io.meshes import read_mesh
from fracdolfinx.mesh.domain import Domain
from fracdolfinx.mesh.measures import measure

_MEASURES = ("points", "length", "area", "volume")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "mesh",
        type=Path,
        metavar="MESH",
        help="a .msh, .xdmf or .vtu file, or a .geo script to run",
    )


def run(args: argparse.Namespace) -> int:
    """Print the description of the mesh."""
    domain = read_mesh(args.mesh)
    lines = [str(args.mesh), *describe(domain)]
    if domain.comm.rank == 0:
        print("\n".join(lines))
    return 0


def describe(domain: Domain) -> list[str]:
    """The lines that describe a domain. Collective."""
    mesh, dim = domain.mesh, domain.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    exterior = domain.exterior
    count, size = measure(mesh, dim, cells)
    degree = mesh.ufl_domain().ufl_coordinate_element().degree
    order = {1: "first", 2: "second", 3: "third"}.get(degree, f"{degree}th")
    # Adding zero turns a negative zero into a plain one.
    ranges = [
        f"{a} {low:.10g} to {high:.10g}"
        for a, (low, high) in zip("xyz", domain.bounds + 0.0, strict=False)
    ]
    facts = {
        "cells": f"{count} ({mesh.topology.cell_name()}, {order} order, {dim}D)",
        "vertices": str(mesh.topology.index_map(0).size_global),
        "bounds": ", ".join(ranges),
        _MEASURES[dim]: f"{size:.7g}",
        "boundary": f"{_MEASURES[dim - 1]} {measure(mesh, dim - 1, exterior)[1]:.7g}",
    }
    return [
        *(f"  {key:<10}{value}" for key, value in facts.items()),
        "",
        *_groups(domain, dim, cells),
        "",
        *_groups(domain, dim - 1, exterior),
    ]


def _groups(domain: Domain, dim: int, everything: np.ndarray) -> list[str]:
    """A table of the groups of one dimension, and of what they leave of `everything`."""
    regions = dim == domain.dim
    groups = [group for group in domain.groups if group.dim == dim]
    if not groups:
        return ["no regions" if regions else "no named boundaries; use all, xmin, xmax, ..."]
    heading = ("region", "cells") if regions else ("boundary", "facets")
    rows = [(heading[0], "number", heading[1], _MEASURES[dim], "")]
    for group in groups:
        count, size = measure(domain.mesh, dim, group.entities)
        inside = measure(domain.mesh, dim, np.setdiff1d(group.entities, everything))[0]
        note = "interior" if inside == count else "partly interior" if inside else ""
        # A name from a file must not send control codes to the terminal.
        name = "".join(c if c.isprintable() else repr(c)[1:-1] for c in group.name or "(unnamed)")
        rows.append((name, str(group.number), str(count), f"{size:.7g}", note))
    rest = np.setdiff1d(everything, np.concatenate([group.entities for group in groups]))
    count, size = measure(domain.mesh, dim, rest)
    if count:
        rows.append(("(in no group)", "", str(count), f"{size:.7g}", ""))
    width = max(len(row[0]) for row in rows)
    return [f"{a:<{width}}  {b:>6}  {c:>8}  {d:>12}  {e}".rstrip() for a, b, c, d, e in rows]
