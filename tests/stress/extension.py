"""Random problems, run to their end in two or three legs."""

import re
import tempfile

from mpi4py import MPI

import numpy as np

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root
from stress.checks import assert_close, at_points
from stress.draws import draw_problem
from stress.views import View

WORLD = MPI.COMM_WORLD


def draw_extension(dice):
    """(check, problem, view). A leg ends at a level of the long run, or at any time."""
    problem = draw_problem(dice, dice.chance(0.2))
    kind, steps = problem["grid"]
    ends = sorted({dice.between(0.05, 0.95) for _ in range(dice.pick(1, 1, 2))})
    view = {"ends": ends, "ranks": dice.chance(0.3)}
    if kind != "adaptive":
        view["legs"] = "levels" if "history" in problem else dice.pick("levels", "pace", "any")
        view["steps"] = sorted({max(2, int(end * steps)) for end in ends})
    return extension, problem, view


class Leg(View):
    def __init__(self, problem, grid, alone=False):
        super().__init__(problem, {"ranks": alone})
        self.grid = lambda: grid


def _grids(whole, view):
    if "steps" not in view:
        ends = [whole.start + end for end in view["ends"]]
        return [*(fd.TimeGrid.adaptive(end, whole.tolerance, whole.start) for end in ends), whole]
    counts = [*view["steps"], whole.steps]
    ends = whole.points[counts].tolist()
    if view["legs"] == "any":
        ends[:-1] = [whole.start + end for end in view["ends"][: len(ends) - 1]]
    if view["legs"] == "pace":
        counts = counts[:1] * len(counts)
    return [whole.spacing.grid(whole.start, *leg) for leg in zip(ends, counts, strict=True)]


def _changes_in_space_and_time(problem):
    formulas = re.findall(r"'([^']*)'", str(problem))
    return "inputs" in problem or any("T" in text and "X" in text for text in formulas)


def extension(problem, view):
    """A run that is extended is the same as one long run."""
    if _changes_in_space_and_time(problem):
        # A short run need not find the cells rough that become so later.
        problem = problem | {"coefficients": "quadrature"}
    kind, tolerance = problem["grid"]
    if kind == "adaptive":
        # The tolerance is that of u, and not of its gradient.
        problem = at_points(problem)
    whole = View(problem, {}).grid()
    first, *later = _grids(whole, view)
    with tempfile.TemporaryDirectory() as folder:
        path = WORLD.bcast(f"{folder}/state.npz")
        checkpoint = fd.Checkpoint(path, resume=True, horizon=whole.end)
        if view["ranks"]:
            on_root(WORLD, lambda: Leg(problem, first, True).run(checkpoint=checkpoint).mass)
        else:
            Leg(problem, first).run(checkpoint=checkpoint)
        for grid in later:
            found = Leg(problem, grid).run(checkpoint=checkpoint)
        WORLD.barrier()
    assert found.result.times[-1] == whole.end
    if view.get("legs") == "any":
        whole = fd.TimeGrid(found.result.times)
    expected = Leg(problem, whole).run()
    if kind == "adaptive":
        size = np.abs(expected.result.range).max()
        ends = [np.append(run.probes[:, -1], size) for run in (found, expected)]
        assert_close(*ends, 3 * tolerance, "the legs and the long run")
        return
    assert_close(found.times, expected.times, 1e-12, "the levels")
    assert_close(found.probes, expected.probes, 2e-6, "the legs and the long run")
    balances = [np.array([*run.result.balance.values()]) for run in (found, expected)]
    assert_close(*balances, 1e-5, "the balances")
