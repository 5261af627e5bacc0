"""The mean time until a Lévy flight leaves a disc with a hole, for both fractional Laplacians.

    (−Δ)^{α/2} T = 1 in the domain

Under the integral operator a particle flies, and is lost only if it lands outside. It may jump
across the hole. Under the spectral one it follows a Brownian path on a clock that jumps, and is
lost if that path touches the boundary, even between two sightings. So it leaves sooner.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation

import fracdolfinx as fd

GEOMETRY = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0.35, 0, 0, 0.25};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
// The solution is steep at both rims, so the cells are finer there.
Field[1] = MathEval;
Field[1].F = "SIZE * (0.25 + 3 * Min(1 - Sqrt(x^2 + y^2), Sqrt((x - 0.35)^2 + y^2) - 0.25))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
"""

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("results/exit_time"))
parser.add_argument("--order", type=float, default=1.0, help="α")
parser.add_argument("--quick", action="store_true", help="a coarser mesh")
args = parser.parse_args()

comm = MPI.COMM_WORLD
if comm.rank == 0:
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "holed.geo").write_text(GEOMETRY.replace("SIZE", "0.12" if args.quick else "0.04"))
comm.barrier()
domain = fd.read_mesh(args.out / "holed.geo")

results = {
    kind: fd.solve_steady(
        fd.Diffusion(
            domain,
            diffusivity=0.0,
            fractional_laplacian=fd.FractionalLaplacian(args.order, kind=kind),
            source=1.0,
            boundary={"all": fd.Dirichlet(0.0)},
        )
    )
    for kind in ("integral", "spectral")
}


def gathered(u):
    """The triangles of all ranks and u at their nodes."""
    V = u.function_space
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    numbers = V.dofmap.index_map.local_to_global(cells.ravel()).reshape(-1, 3)
    nodes = np.column_stack([V.tabulate_dof_coordinates()[:, :2], u.x.array])
    nodes = np.vstack(comm.allgather(nodes[: V.dofmap.index_map.size_local]))
    return Triangulation(*nodes.T[:2], np.vstack(comm.allgather(numbers))), nodes[:, 2]


fields = {kind: gathered(result.u) for kind, result in results.items()}
if comm.rank == 0:
    figure = Figure(figsize=(13, 4), layout="constrained")
    *maps, section = figure.subplots(1, 3, width_ratios=(1, 1, 1.2))
    levels, x = np.linspace(0, results["integral"].range[1], 21), np.linspace(-1, 1, 801)
    for axes, (kind, (triangles, values)) in zip(maps, fields.items(), strict=True):
        filled = axes.tricontourf(triangles, values, levels)
        axes.set(aspect="equal", title=f"{kind}, α = {args.order:g}", xlabel="x")
        section.plot(x, LinearTriInterpolator(triangles, values)(x, 0 * x).filled(0), label=kind)
        print(f"{kind}: the longest mean exit time = {values.max():.4f}")
    figure.colorbar(filled, ax=maps, label="mean exit time", format="%.2f")
    section.set(xlabel="x", ylabel="mean exit time", title="Along y = 0, through the hole")
    section.legend()
    figure.savefig(args.out / "exit_time.png", dpi=100)
