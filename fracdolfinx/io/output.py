"""Running a case into an output folder."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.core.errors import InputError, Interrupted, SolverError
from fracdolfinx.core.parallel import on_root, together
from fracdolfinx.io import folder as folders
from fracdolfinx.io.case import Case
from fracdolfinx.io.checkpoints.checkpoint import CaseCheckpoint
from fracdolfinx.io.fields import FieldWriter
from fracdolfinx.io.plots import plot_field, plot_probes
from fracdolfinx.io.results import ProbeTable, case_text, summarise, write_case, write_json
from fracdolfinx.io.settings import overridden
from fracdolfinx.schemes.registry import SCHEMES
from fracdolfinx.steppers.diffusion.stepper import DiffusionStepper
from fracdolfinx.steppers.setup import settled, start
from fracdolfinx.stepping.fixed import FixedController
from fracdolfinx.stepping.progress import with_progress
from fracdolfinx.stepping.run import Run, State


def run_case(
    case: Case, folder: Path, *, force: bool, resume: bool, progress: bool
) -> dict[str, Any]:
    """Solve the case, write everything that it asks for, and return the summary. Collective.

    Earlier results are removed only after the new run has been set up without an error.
    """
    comm = case.model.domain.comm
    folders.require_unused(folder, comm, force or resume, "--resume to continue them, ")
    continuing = resume and on_root(comm, lambda: _can_continue(case, folder, force))
    checkpoint = CaseCheckpoint(
        folder / folders.CHECKPOINT, case.checkpoint_every, resume=True, horizon=case.horizon
    )
    stored = checkpoint.stored_scheme(comm) if continuing and not case.method.names_scheme else None
    if stored in SCHEMES and stored != settled(case.method, case.model, case.grid).scheme:
        case = case.changed({"method.scheme": stored})
    resumed = checkpoint if continuing else None
    run = start(case.model, case.grid, case.method, case.probes, repeats=True, checkpointer=resumed)
    if run.asked_steps not in (None, steps := run.controller.grid.steps):
        # An extension has kept the steps as short as they were, and the case as run must say so.
        case = replace(case, settings=overridden(case.settings, {"time.steps": steps}))
    try:
        if not continuing:
            folders.prepare(folder, comm, force or resume)
    except BaseException:
        run.close()
        raise
    with closing(run.states(checkpoint)) as states:
        _record(case, folder, run, with_progress(run, states) if progress else states)
    result = run.result()
    summary = summarise(case, result)
    if case.plots:
        plot_field(case.model.domain, result.u, result.times[-1], folder / "u.png")
    if case.plots and result.probes:
        times, readings = run.record.curves()
        curves = dict(zip(result.probes, readings.T, strict=True))
        # Heads and fluxes would flatten the curves of u.
        of_u = {
            k: v for (k, v), is_u in zip(curves.items(), run.probes.read_u, strict=True) if is_u
        }
        label = "u" if of_u else "reading"
        on_root(comm, lambda: plot_probes(times, of_u or curves, folder / "probes.png", label))
    # Last, so that a summary means a whole run.
    on_root(comm, lambda: write_json(folder / "summary.json", summary))
    return summary


def _can_continue(case: Case, folder: Path, force: bool) -> bool:
    """Whether there is a checkpoint. A run killed before its first one starts again."""
    if (folder / folders.CHECKPOINT).exists():
        return True
    if (folder / "summary.json").exists() and not force:
        raise InputError(
            f"{folder} holds a finished run and no checkpoint to resume; pass --force to run "
            "again, with time.horizon or output.checkpoint_every if it is to be extended later"
        )
    earlier = folder / folders.CASE_AS_RUN
    ours = earlier.exists() and earlier.read_bytes() == case_text(case).encode()
    if not (ours or force) and (found := folders.written(folder, "run")):
        raise InputError(
            f"{folder} holds {found[0].name} from another case, and no checkpoint to resume; "
            "pass --force to replace it"
        )
    return False


def _record(case: Case, folder: Path, run: Run, states: Iterator[State]) -> None:
    first, comm, table, fields = next(states), run.comm, None, None
    with together(comm):
        if comm.rank == 0:
            with folders.writing(folder / "summary.json"):
                (folder / "summary.json").unlink(missing_ok=True)
            write_case(folder, case)
    is_due, stepper = _schedule(case, run), run.stepper
    assert isinstance(stepper, DiffusionStepper)
    try:
        for state in chain([first], states):
            # Adaptive steps that missed their tolerance begin again, and so do the files.
            if state is first or state.step == 0:
                with together(comm):
                    table = (
                        None
                        if comm.rank
                        else ProbeTable(folder / "probes.csv", run, case.snapshots)
                    )
                fields = FieldWriter(folder, case.model, state) if case.fields else None
            with together(comm):
                if table is not None:
                    table.extend(now=run.controller.finished)
            if fields is not None and state is not first and state.step and run.is_dense:
                begin, end = run.record.times[-2:]
                within = case.snapshots[
                    bisect_right(case.snapshots, begin) : bisect_left(case.snapshots, end)
                ]
                for number, t in enumerate(within, 1):
                    fields.write(run.within_step(t), stepper.flow_at(t), number)
            # The last snapshot of a run that is being extended stays.
            is_end = run.controller.finished or (state is first and run.earlier is not None)
            if fields is not None and (is_end or is_due(state)):
                fields.write(state, stepper.flow_at(state.t))
    except (InputError, SolverError, Interrupted):
        # The levels before a failure are results too.
        with suppress(SolverError):
            if table is not None:
                table.extend(now=True)
        raise
    if fields is not None:
        fields.finish()


def _schedule(case: Case, run: Run) -> Callable[[State], bool]:
    """Snapshots are evenly spaced in steps, or at an adaptive run's output times."""
    if isinstance(run.controller, FixedController):
        last = run.controller.grid.steps + run.controller.surplus
        steps = set(np.linspace(last, 0, case.fields).round().tolist())
        return lambda state: state.step in steps
    times = {*getattr(case.grid, "outputs", ()), *case.snapshots}
    return lambda state: state.t in times or (state.step == 0 and case.fields > 1)
