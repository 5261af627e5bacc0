"""Measure a case's errors and rates."""

import argparse
from typing import Any

import numpy as np

from fracdolfinx.cli.options import add_case_arguments, output_folder
from fracdolfinx.coefficients.parser import constant
from fracdolfinx.core.errors import InputError, brief, require_count
from fracdolfinx.core.parallel import on_root
from fracdolfinx.io.case import Case, read_case, require_mesh_room
from fracdolfinx.io.convergence import as_text, write_study
from fracdolfinx.io.folder import prepare, require_unused
from fracdolfinx.models.diffusion import Diffusion
from fracdolfinx.steppers.setup import Grid
from fracdolfinx.temporal.grid import MAX_STEPS, TimeGrid
from fracdolfinx.verification.convergence import check_levels, converge, default_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `fracdolfinx converge`."""
    add_case_arguments(parser)
    parser.add_argument("--steps", metavar="N,N,...", help="numbers of time steps, as in 16,32,64")
    parser.add_argument("--cells", metavar="M,M,...", help="numbers of cells along the first axis")
    parser.add_argument(
        "--reference",
        type=int,
        metavar="N",
        help="measure against a run with this many steps (with --cells, cells), not against exact",
    )


def run(args: argparse.Namespace) -> int:
    """Run the study, print its table, and write it as CSV, LaTeX and a plot."""
    steps, cells = _levels("--steps", args.steps), _levels("--cells", args.cells)
    if not (steps or cells):
        raise InputError("say what to refine: --steps 16,32,64 or --cells 8,16,32, or both")
    if steps and cells and len(steps) != len(cells):
        raise InputError(f"--steps has {len(steps)} numbers and --cells {len(cells)}; pair them")
    case, folder = read_case(args.case, args.set), output_folder(args)
    comm = case.model.domain.comm
    require_unused(folder, comm, args.force)
    _require_room(case, steps, cells, args.reference)

    def model_at(level: int) -> Diffusion:
        return case.changed({"mesh.cells": _cells(case, level)}).model

    def grid_at(level: int) -> Grid:
        return _grid(case, _paired(cells, steps, level) if cells else level)

    study = converge(
        model_at if cells else case.model,
        grid_at if steps else case.grid,
        cells or steps,
        method=case.method,
        reference=args.reference,
    )
    name = "cells" if cells else "steps"
    if not args.quiet and comm.rank == 0:
        print(as_text(study, name), flush=True)
    prepare(folder, comm, True, "converge")
    on_root(comm, lambda: write_study(study, name, folder))
    if not args.quiet and comm.rank == 0:
        print(f"results in {folder}")
    return 0


def _require_room(case: Case, steps: list[int], cells: list[int], reference: int | None) -> None:
    """Refuse a level that is too large, before any is built or solved."""
    levels = {level: f"level {level}" for level in cells or steps}
    if reference is None and case.model.exact is None:
        reference = default_reference(max(levels), in_space=bool(cells))
    if reference is not None:
        require_count("--reference", reference, low=max(levels) + 1)
        levels[reference] = f"the reference level {reference}, which --reference can lower"
    for level, name in levels.items():
        divisions = _cells(case, level) if cells else None
        try:
            if cells:
                require_mesh_room(
                    case.settings["mesh"] | {"cells": divisions}, case.model.domain.comm
                )
            if steps:
                count = _paired(cells, steps, level) if cells else level
                require_count("the number of steps", count, high=MAX_STEPS)
        except InputError as error:
            raise InputError(f"at {name}: {error}") from None


def _levels(option: str, text: str | None) -> list[int]:
    if text is None:
        return []
    try:
        levels = [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"{option} takes whole numbers, as in 16,32,64; not {brief(text)}"
        ) from None
    return check_levels(option, levels)


def _paired(cells: list[int], steps: list[int], level: int) -> int:
    """The steps that go with these cells. A reference run continues the last two pairs' power."""
    if level in cells:
        return steps[cells.index(level)]
    power = np.log(steps[-1] / steps[-2]) / np.log(cells[-1] / cells[-2])
    return round(np.exp(min(np.log(steps[-1]) + power * np.log(level / cells[-1]), 40)))


def _cells(case: Case, count: int) -> Any:
    """mesh.cells with `count` along the first axis, and the others in the case's proportion."""
    given = case.settings["mesh"].get("cells")
    if given is None:
        raise InputError("--cells needs a built-in mesh.shape; a mesh file can only take --steps")
    if not isinstance(given, list):
        return count
    if any(count * each % given[0] for each in given):
        raise InputError(
            f"{count} cells along x cannot keep the proportions of mesh.cells = {given}; "
            f"use multiples of {given[0] // np.gcd.reduce(given)}"
        )
    return [count * each // given[0] for each in given]


def _grid(case: Case, steps: int) -> Grid:
    """The case's grid with this many steps, as the same map from n/N to t."""
    time, grid = case.settings["time"], case.grid
    if "points" in time:
        assert isinstance(grid, TimeGrid)
        index = np.arange(steps + 1) * grid.steps / steps
        return TimeGrid(np.interp(index, np.arange(grid.steps + 1), grid.points))
    changes: dict[str, float | None] = {"time.steps": steps, "time.outputs": None}
    if "ratio" in time and isinstance(grid, TimeGrid):
        # At a fixed ratio the last step would stay as long, however many steps there are.
        ratio = constant("time.ratio", time["ratio"], case.model.parameters)
        changes["time.ratio"] = ratio ** (grid.steps / steps)
    return case.changed(changes).grid
