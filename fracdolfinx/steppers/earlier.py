"""The model as it was for a saved run, whose time series may have been continued since."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fracdolfinx.coefficients.inputs.series import Series
from fracdolfinx.models.breakpoints import Model
from fracdolfinx.models.variational import VariationalProblem
from fracdolfinx.temporal.extension import Saved

# Of the run. Times that were converted or printed may fall this far short of its end.
_SHORTFALL = 1e-9


def series_rows(model: Model) -> dict[str, int]:
    """The length of each time series among the inputs."""
    return {name: len(data.t) for name, data in model.inputs.items() if isinstance(data, Series)}


@contextmanager
def as_saved(model: Model, saved: Saved) -> Iterator[Model]:
    """The model without the rows that its series have gained after the saved run's time."""
    cut, reached = {}, saved.t - _SHORTFALL * (saved.end - saved.start)
    for name, length in series_rows(model).items():
        data, rows = model.inputs[name], saved.rows.get(name, length)
        # A series that stopped sooner was held or filled in, so new rows would change the past.
        if 1 < rows < length and data.t[rows - 1] >= reached:
            cut[name] = replace(data, t=data.t[:rows], values=data.values[:rows])
    earlier = replace(model, inputs={**model.inputs, **cut}) if cut else model
    if isinstance(model, VariationalProblem) and isinstance(earlier, VariationalProblem):
        # Both have the same unknown, so they share what is known of its initial value.
        earlier.last_run[:] = model.last_run
        try:
            yield earlier
        finally:
            model.last_run[:] = earlier.last_run
    else:
        yield earlier
