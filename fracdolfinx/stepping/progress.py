"""The progress bar."""

import sys
from collections.abc import Iterator

from fracdolfinx.stepping.fixed import FixedController
from fracdolfinx.stepping.run import Run, State


def with_progress(run: Run, states: Iterator[State]) -> Iterator[State]:
    """Pass the states on while rank 0 draws a bar: of steps, or of time if steps are adaptive."""
    from tqdm import tqdm

    first, controller = next(states), run.controller
    grid, counted = controller.grid, isinstance(controller, FixedController)

    def done(state: State) -> float:
        return state.step if counted else state.t - grid.start

    steps = grid.steps + (controller.surplus if isinstance(controller, FixedController) else 0)
    with tqdm(
        total=steps if counted else grid.end - grid.start,
        initial=done(first),
        unit="step",
        bar_format=None if counted else "{l_bar}{bar}| [{elapsed}{postfix}]",
        disable=run.comm.rank != 0,
        file=sys.stderr,
        ncols=80,
        # Under mpirun the terminal is a pipe, and so is a log file, which should stay short.
        mininterval=0.1 if sys.stderr.isatty() else 0.5,
    ) as bar:
        yield first
        for state in states:
            bar.set_postfix_str(f"t = {state.t:.4g}", refresh=False)
            bar.update(done(state) - bar.n)
            yield state
