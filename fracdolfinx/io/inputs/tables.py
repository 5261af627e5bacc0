"""Time series and scattered points, through the reader of data files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.coefficients.inputs.scattered import Scattered
from fracdolfinx.coefficients.inputs.series import Series
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief, require_choice
from fracdolfinx.inverse.measurements import Measurements
from fracdolfinx.io.data import read_data
from fracdolfinx.io.data.header import find_header
from fracdolfinx.io.data.headings import TIME, Vocabulary
from fracdolfinx.io.data.read import _readings

Keys = dict[str, Any]
_OWN = ("interpolation", "outside")
# The share of its limit that stands for a reading such as <0.01.
_NON_DETECTS = {"skip": None, "zero": 0.0, "half": 0.5, "limit": 1.0}


def kind_of(path: Path, name: str | None, keys: Keys, of_series: Sequence[str]) -> str:
    """Whether a table is a "series" or has "points", by its keys or else by its header."""
    columns = _columns(keys)
    if "t" in columns or "date" in columns or any(key in keys for key in of_series):
        return "series"
    if "x" in columns:
        return "points"
    # Only a heading can tell; a position fits any file.
    timed, placed = (_has(path, keys, {"t": t} if t else {}, name) for t in ("", "x"))
    if timed and placed:
        raise InputError('it has both times and places; set kind to "series" or to "points"')
    if not (timed or placed):
        heading = brief(keys.get("column", name or "value"))
        raise InputError(
            f"it is not a raster, and has no header that names the column {heading} beside t, or "
            "beside x[, y[, z]]. Name the values with column, and the others with columns, by "
            "their headings or positions, as in column = 2, columns = { t = 1 }"
        )
    return "series" if timed else "points"


def _has(path: Path, keys: Keys, columns: Keys, name: str | None) -> bool:
    """Whether the header names the values and a time, or what `columns` puts in its place."""
    readings = _readings(path, keys.get("sheet"))
    for heading in _headings(keys, name):
        try:
            words = Vocabulary(["value"], columns | {"value": heading})
            return TIME in find_header(readings, words, str(path)).claims
        except InputError as error:
            if not _lacks_a_column(error):
                raise
    return False


def _lacks_a_column(error: InputError) -> bool:
    return "has no header" in str(error) or "no column is called" in str(error)


def _headings(keys: Keys, name: str | None) -> list[str | int]:
    """What the values' column may be called."""
    if "column" not in keys:
        return [name, "value"] if name else ["value"]
    if type(keys["column"]) not in (str, int):
        raise InputError(f"column must be a heading or a position, not {brief(keys['column'])}")
    return [keys["column"]]


def _columns(keys: Keys) -> Keys:
    if not isinstance(columns := keys.get("columns", {}), Mapping):
        raise InputError(f'columns must be like {{ t = "Elapsed" }}, not {brief(columns)}')
    for key in columns:
        require_choice("name in columns", key, ("t", "date", "x", "y", "z"))
    return dict(columns)


def _values(
    path: Path, name: str | None, keys: Keys, columns: Keys, doubts: list[str]
) -> tuple[Measurements, Array]:
    """The readings of the values' column, and the numbers that they stand for."""
    options = {k: v for k, v in keys.items() if k not in (*_OWN, "column", "columns")}
    share = None
    if "non_detects" in keys:
        require_choice("non_detects", keys["non_detects"], _NON_DETECTS)
        share = _NON_DETECTS[keys["non_detects"]]
        options["non_detects"] = "skip" if share is None else "censor"
        # With "zero", an n.d. needs no limit.
        options |= {"detection_limit": 1.0} if share == 0 and "detection_limit" not in keys else {}
    headings = _headings(keys, name)
    for heading in headings:
        try:
            chosen = columns | {"value": heading}
            data = read_data(path, {"value": 0.0}, columns=chosen, comm=MPI.COMM_SELF, **options)
            break
        except InputError as error:
            cause, bound, _ = str(error).partition("not a number but a bound")
            if bound:
                choices = '"zero", "half" or "limit" to put that in its place, or to "skip"'
                raise InputError(f"{cause}{bound}; set fit.non_detects to {choices}") from None
            if not _lacks_a_column(error):
                raise
            if heading == headings[-1]:
                raise InputError(
                    f"no header names the column {brief(headings[0])} beside "
                    f"{brief(columns.get('t', 't'))}. Name the values with column, and the others "
                    "with columns, by their headings or their positions from 1"
                ) from None
    # Nothing prints an input's notes, so a row that is dropped must be a warning.
    dropped = [note for note in data.notes if "left out" in note or "passed over" in note]
    doubts += [*data.doubts, *(n for n in dropped if not any(d.endswith(n) for d in data.doubts))]
    if data.skipped:
        doubts.append(f"{data.skipped} row(s) have no value; the others are interpolated there")
    if data.censored is None or share is None:
        return data, data.value
    return data, np.where(data.censored < 0, share * data.value, data.value)


def read_series(path: Path, name: str | None, keys: Keys, doubts: list[str]) -> Series:
    """The values against their times."""
    for key in (columns := _columns(keys)):
        require_choice("name in the columns of a series", key, ("t", "date"))
    data, values = _values(path, name, keys, columns, doubts)
    return Series(data.t, values, **{key: keys[key] for key in _OWN if key in keys})


def read_points(path: Path, name: str | None, keys: Keys, doubts: list[str]) -> Scattered:
    """The values at their places. The reader takes x for the time, and y and z for probes."""
    for key in (columns := _columns(keys)):
        require_choice("name in the columns of points", key, "xyz")
    along = {"t": columns.pop("x", "x")}
    data, values = _values(path, name, keys, along, doubts)
    assert data.lines is not None
    coordinates, taken = [data.t], str(keys.get("column", name)).casefold()
    options = {key: keys[key] for key in ("decimal", "sheet") if key in keys}
    for axis in "yz":
        by_position = isinstance(along["t"], int)
        if axis not in columns and (axis == taken or by_position):
            break
        try:
            chosen = along | {"value": columns.get(axis, axis)}
            found = read_data(
                path, {"value": 0.0}, columns=chosen, missing=[], comm=MPI.COMM_SELF, **options
            )
        except InputError as error:
            if axis in columns or not _lacks_a_column(error):
                raise
            break
        assert found.lines is not None
        if len(lacking := np.setdiff1d(data.lines, found.lines)):
            raise InputError(f"line {lacking[0]} has a value, but no {axis}")
        coordinates.append(found.value[np.searchsorted(found.lines, data.lines)])
    # Programs write three coordinates, whatever the dimension.
    while len(coordinates) > 1 and not np.ptp(coordinates[-1]):
        coordinates.pop()
    own = {key: keys[key] for key in _OWN if key in keys}
    return Scattered(np.column_stack(coordinates), values, **own)
