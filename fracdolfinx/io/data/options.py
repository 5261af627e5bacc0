"""What the user says about each data file."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from fracdolfinx.core.errors import (
    InputError,
    brief,
    require_choice,
    require_count,
    require_number,
    unknown,
)
from fracdolfinx.fem.probes import Place
from fracdolfinx.io.data.values.stamps import DATE_ORDERS, DURATION_FORMATS
from fracdolfinx.io.data.values.units import seconds_in

MAX_FILES = 1000
MAX_COLUMNS = 16_384
MAX_MARKS = 100
# The model has one unit of time, so that key is not among them.
FILE_KEYS = (
    *("sigma", "columns", "decimal", "missing", "sheet", "time_origin", "date_order"),
    *("duration_format", "non_detects", "detection_limit"),
)

Origin = str | float | datetime.date | datetime.time
ByProbe = float | Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Options:
    """A file, and the arguments of `read_data` that apply to it, checked."""

    file: Path
    probes: Mapping[str, Place]
    columns: Mapping[str, str | int]
    sigma: ByProbe | None
    decimal: str | None
    missing: Sequence[float | str] | None
    sheet: str | None
    time_origin: Origin | None
    time_unit: str | None
    date_order: str | None
    duration_format: str | None
    non_detects: str | None
    detection_limit: ByProbe | None

    def __post_init__(self) -> None:
        for key, choices in (
            ("decimal", ".,"),
            ("date_order", DATE_ORDERS),
            ("duration_format", DURATION_FORMATS),
            ("non_detects", ("censor", "skip")),
        ):
            if (value := getattr(self, key)) is not None:
                require_choice(f"fit.{key}", value, choices)
        if self.time_unit is not None and not seconds_in(str(self.time_unit)):
            raise unknown("fit.time_unit", self.time_unit, ("ms", "s", "min", "h", "d", "yr"))
        if isinstance(self.time_origin, Real):
            require_number("fit.time_origin", self.time_origin)
        elif not isinstance(self.time_origin, str | datetime.date | datetime.time | None):
            raise InputError(
                'fit.time_origin must be like "2024-03-01 10:00", "10:00:00" or a number, not '
                f"{brief(self.time_origin)}"
            )
        self._check_columns()
        self._check_missing()
        for key in ("sigma", "detection_limit"):
            self._check_by_probe(key)

    def _check_columns(self) -> None:
        columns = self.columns
        if not isinstance(columns, Mapping) or not all(
            isinstance(column, str | Integral) for column in columns.values()
        ):
            raise InputError(
                f'fit.columns must be like {{ t = "Elapsed" }} or {{ t = 1 }}, not {brief(columns)}'
            )
        require_count("the number of entries in fit.columns", len(columns), 0, MAX_COLUMNS)
        taken: dict[int, str] = {}
        for name, column in columns.items():
            if not isinstance(column, str):
                require_count(f"fit.columns.{name}, a position from 1,", column, 1, MAX_COLUMNS)
                if taken.setdefault(column, name) != name:
                    raise InputError(
                        f"fit.columns gives column {column} to both {taken[column]!r} and {name!r}"
                    )

    def _check_missing(self) -> None:
        if not isinstance(self.missing, list | tuple | None):
            raise InputError(
                f"fit.missing must be a list of numbers or words, not {brief(self.missing)}"
            )
        require_count("the number of marks in fit.missing", len(self.missing or ()), 0, MAX_MARKS)
        for mark in self.missing or ():
            if not isinstance(mark, str):
                require_number("fit.missing", mark)

    def _check_by_probe(self, key: str) -> None:
        if (given := getattr(self, key)) is None:
            return
        for name in given if isinstance(given, Mapping) else ():
            if name not in self.probes:
                raise unknown(f"probe in fit.{key}", name, self.probes)
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if (number := require_number(f"fit.{key}", value)) <= 0:
                raise InputError(f"fit.{key} is {number:g}; it must be positive")


def for_probe(given: ByProbe | None, name: str | None) -> float | None:
    """A probe's entry, of a key that takes one number or a table of them."""
    return given.get(name or "") if isinstance(given, Mapping) else given


def file_entries(data: object) -> list[dict[str, Any]]:
    """One or several files, each as a table of its `file` and its own keys."""
    listed = data if isinstance(data, list | tuple) else [data]
    require_count("the number of files in fit.data", len(listed), 1, MAX_FILES)
    entries = [dict(entry) if isinstance(entry, Mapping) else {"file": entry} for entry in listed]
    for entry in entries:
        for key in entry:
            if key == "time_unit":
                raise InputError("time_unit is the model's unit: give it once, for all the files")
            if key not in ("file", *FILE_KEYS):
                raise unknown("key of a file in fit.data", key, ("file", *FILE_KEYS))
        if not isinstance(name := entry.get("file"), str | os.PathLike) or "\0" in str(name):
            raise InputError(
                "fit.data must be a file's name, or a list of names or of tables like "
                f'{{ file = "a.csv", columns = {{ t = 1 }} }}, not {brief(data)}'
            )
    return entries
