"""From a table's cells to its measurements."""

from collections.abc import Iterator

import numpy as np

from fracdolfinx.coefficients.expressions import AXES
from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.inverse.measurements import Measurements, probe_measures, probe_points
from fracdolfinx.io.data import times
from fracdolfinx.io.data.headings import DATE, SIGMA, TIME, Role
from fracdolfinx.io.data.options import Options, for_probe
from fracdolfinx.io.data.rows import Cell
from fracdolfinx.io.data.table import Table
from fracdolfinx.io.data.values.non_detects import parse_bound
from fracdolfinx.io.data.values.numbers import is_missing, is_number, read_numbers, rounded_values
from fracdolfinx.io.data.values.sentinels import suspects
from fracdolfinx.io.data.values.stamps import Stamp, parse_stamp


class Columns:
    """The numbers of a table, with NaN where there is none.

    Attributes:
        stamped: Whether the times are dates, clock times or durations.
    """

    def __init__(self, table: Table, options: Options) -> None:
        self._table, self._options, self._log = table, options, table.log
        self._lines = [row.line for row in table.rows]
        self._words = {m.casefold() for m in options.missing or () if isinstance(m, str)}
        cells = {role: self._cells(column) for role, column in table.columns.items()}
        first = next((cell for cell in cells[TIME] if not is_missing(cell) and cell != "0"), "")
        self.stamped = DATE in cells or bool(parse_stamp(first)) or ":" in str(first)
        t = self._stamps() if self.stamped else None
        numeric = [role for role in cells if role != DATE and (role != TIME or t is None)]
        self._sides = {r: self._take_bounds(r, cells[r]) for r in numeric if r[0] == "value"}
        named = [(self._name(role), cells[role]) for role in numeric]
        read = read_numbers(named, self._lines, options.decimal, self._log.source)
        self._numbers = dict(zip(numeric, map(np.array, read), strict=True))
        if t is None:
            unit = table.units.get(TIME, "")
            t = times.from_numbers(self._numbers[TIME], self._name(TIME), unit, options, self._log)
        self._numbers[TIME] = t
        for role in numeric:
            if role[0] in ("value", "sigma"):
                self._drop_sentinels(role)

    def _name(self, role: Role) -> str:
        return self._table.name(self._table.columns[role])

    def _cells(self, column: int) -> list[Cell]:
        cells = self._table.cells(column)
        return (
            ["" if str(c).casefold() in self._words else c for c in cells] if self._words else cells
        )

    def _first_stamp(self, column: int) -> Stamp | None:
        return next(
            filter(None, (parse_stamp(row.cell(column)) for row in self._table.rows[:5])), None
        )

    def _stamps(self) -> Array:
        """The times, joined to the dates or the clock times that another column holds."""
        table, time = self._table, self._table.columns[TIME]
        name, date, cells = self._name(TIME), table.columns.get(DATE), self._cells(time)
        stamp = self._first_stamp(time)
        if date is None and stamp and not times.ELAPSED.search(name):
            if stamp.kind in ("clock", "either"):
                date = self._partner(("date",))
            elif _are_days(cells) and (clock := self._partner(("clock", "either"))) is not None:
                date, time, cells = time, clock, self._cells(clock)
        if date is not None:
            table.columns |= {DATE: date, TIME: time}
            name = f"{table.name(date)} with {table.name(time)}"
            cells = list(self._joined(self._cells(date), cells))
        unit = table.units.get(TIME, "")
        return times.StampColumn(name, unit, cells, self._lines, self._options, self._log).elapsed()

    def _partner(self, kinds: tuple[str, ...]) -> int | None:
        """The one unused column of days, or of clock times, that could complete the times."""
        table = self._table
        found = [
            column
            for column in table.unused()
            if (stamp := self._first_stamp(column))
            and stamp.kind in kinds
            and (stamp.kind != "date" or _are_days(table.cells(column)))
            and not times.ELAPSED.search(table.name(column))
        ]
        if len(found) > 1:
            raise InputError(
                f"{table.place}: {table.name(found[0])} and {table.name(found[1])} could both go "
                f"with {self._name(TIME)}; give fit.columns a 'date' and a 't'"
            )
        return found[0] if found else None

    def _joined(self, days: list[Cell], clocks: list[Cell]) -> Iterator[Cell]:
        """A date that is written once holds until the next."""
        day = ""
        for cell, clock in zip(days, clocks, strict=True):
            day = day if cell == "" else str(cell).removesuffix(" 00:00:00")
            yield "" if is_missing(day) or is_missing(clock) else f"{day} {clock}"

    def _take_bounds(self, role: Role, cells: list[Cell]) -> Array:
        """−1 or 1 for each cell that is only a bound, which is then replaced by its limit."""
        options, sides = self._options, np.zeros(len(cells))
        for i, cell in enumerate(cells):
            if is_missing(cell) or (bound := parse_bound(cell)) is None:
                continue
            sides[i], cells[i] = bound
            fault = ""
            if options.non_detects is None:
                fault = (
                    'not a number but a bound; set fit.non_detects to "censor" to fit it as one, '
                    'or to "skip" to leave it out'
                )
            elif options.non_detects == "skip":
                cells[i] = ""
            elif cells[i] == "" and sides[i] > 0:
                fault = "which names no limit; write it like >500, or list it in fit.missing"
            elif cells[i] == "":
                limit = for_probe(options.detection_limit, role[1])
                cells[i] = float(limit or 0)
                fault = "" if limit else "which names no limit; set fit.detection_limit"
            if fault:
                place = self._log.place(self._lines[i])
                raise InputError(f"{place}: {self._name(role)} is {brief(cell)}, {fault}")
        if count := np.count_nonzero(sides):
            fate = "skipped" if options.non_detects == "skip" else "fitted as censored"
            self._log.note(f"{count} value(s) of {self._name(role)} beyond a limit are {fate}")
        return sides

    def _drop_sentinels(self, role: Role) -> None:
        """Drop the numbers that the user has listed, and look for others. [] turns that off."""
        values, missing = self._numbers[role], self._options.missing
        marks = [_mark(mark) for mark in missing or ()]
        for mark in filter(np.isfinite, marks):
            # A mark that went through single precision has seven digits left.
            values[np.abs(values - mark) <= (1e-7 * abs(mark) if abs(mark) > 1e9 else 0)] = np.nan
        if missing is not None and not len(missing):
            return
        order = np.argsort(self._numbers[TIME], kind="stable")
        order = order if self._table.probes else np.arange(len(values))
        order = order[np.isfinite(values[order]) & (self._sides.get(role, 0 * values)[order] == 0)]
        for first, sure in suspects(values[order]):
            value, line = f"{values[order[first]]:.15g}", self._lines[order[first]]
            text = f"{self._name(role)} is {value}, which looks like a mark for no reading; "
            if missing:
                self._log.doubt(f"{text}if it is one, add it to fit.missing", line)
                continue
            text += f"set fit.missing to [{value}] if it is one, or to [] if not"
            if sure:
                raise InputError(f"{self._log.place(line)}: {text}")
            if role[0] == "value":
                self._log.doubt(text, line)

    def measurements(self) -> Measurements:
        """A measurement for each value that has all that it needs."""
        table, numbers = self._table, self._numbers
        count, names = len(self._lines), list[str | None](table.probes) or [None]
        if table.probes:
            x = np.repeat(probe_points(self._options.probes, table.probes), count, axis=0)
        else:
            x = np.column_stack([numbers[axis, None] for axis in AXES if (axis, None) in numbers])
        t = np.tile(numbers[TIME], len(names))
        value = np.concatenate([numbers["value", name] for name in names])
        sides = np.concatenate([self._sides["value", name] for name in names])
        known = self._options.sigma is not None or any(kind == "sigma" for kind, _ in numbers)
        spread = np.concatenate([self._sigma(name) for name in names]) if known else None
        kept = ~np.isnan(x.sum(axis=1) + t + value + (0 if spread is None else spread))
        if not kept.any():
            raise InputError(f"{table.place}: there are no values below this header")
        if units := [f"{self._name(r)} in {brief(u)}" for r, u in list(table.units.items())[:20]]:
            self._log.note(f"units in the file: {', '.join(units)}; values are not converted")
        if unused := table.unused()[:20]:
            self._log.note(f"columns not used: {', '.join(map(table.name, unused))}")
        return Measurements(
            x[kept],
            t[kept],
            value[kept],
            None if spread is None else spread[kept],
            probe=np.repeat(table.probes, count)[kept].tolist() if table.probes else (),
            source=self._log.source,
            lines=np.tile(self._lines, len(names))[kept],
            skipped=int((~kept).sum()),
            notes=tuple(self._log.notes),
            censored=sides[kept],
            doubts=tuple(self._log.doubts),
            measures=probe_measures(self._options.probes) if table.probes else {},
        )

    def _sigma(self, name: str | None) -> Array:
        numbers, given = self._numbers, self._options.sigma
        if (own := numbers.get(("sigma", name), numbers.get(SIGMA))) is None:
            if (common := for_probe(given, name)) is None:
                whose = "the points" if name is None else f"probe {name!r}"
                raise InputError(f"fit.sigma has no entry for {whose}")
            return np.full(len(self._lines), float(common))
        if given is not None:
            raise InputError(
                f"{self._table.place}: the file has uncertainties, so remove fit.sigma"
            )
        value, sigma = numbers["value", name], own.copy()
        bare = np.isnan(sigma) & (self._sides["value", name] != 0) & ~np.isnan(value)
        stated = np.flatnonzero(~np.isnan(sigma + value))
        if bare.any() and len(stated):
            # Laboratories give no uncertainty with a non-detect.
            stated = stated[np.argsort(value[stated], kind="stable")]
            above = np.searchsorted(value[stated], value[bare]).clip(max=len(stated) - 1)
            sigma[bare] = sigma[stated[above]]
            self._log.note(
                f"{bare.sum()} censored value(s) of {self._name(('value', name))} have no "
                "uncertainty, and take that of the reading next to their limit"
            )
        return sigma


def _mark(mark: float | str) -> float:
    """The number that a mark is, also if it was typed in quotes; NaN for a word."""
    if not isinstance(mark, str):
        return mark
    return min(rounded_values(mark), default=(np.nan,))[0] if is_number(mark) else np.nan


def _are_days(cells: list[Cell]) -> bool:
    """Whether dates come without a time of day, which a workbook gives as midnight."""
    stamps = filter(None, map(parse_stamp, set(cells)))
    return all(stamp.kind == "date" and not stamp.seconds for stamp in stamps)
