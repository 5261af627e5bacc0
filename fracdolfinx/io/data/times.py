"""A column of numbers, dates, clock times or durations, as the model's time."""

import datetime
import re
from collections.abc import Sequence
from numbers import Real

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.io.data.log import Log
from fracdolfinx.io.data.options import Options
from fracdolfinx.io.data.rows import Cell
from fracdolfinx.io.data.values.numbers import is_missing, is_number, refuse_formula
from fracdolfinx.io.data.values.stamps import DATE_ORDERS, Stamp, parse_stamp
from fracdolfinx.io.data.values.units import seconds_in

_DAY = 86400.0
_ASK_UNIT = 'fit.time_unit to the model\'s unit of time, such as "s", "min", "h" or "d"'
ELAPSED = re.compile(r"elapsed|duration|since", re.I)


def from_numbers(t: Array, name: str, unit: str, options: Options, log: Log) -> Array:
    """Numbers count from a `time_origin` that is a number, and a heading's unit is converted."""
    if isinstance(options.time_origin, Real):
        t = t - float(options.time_origin)
    if options.time_unit is None:
        return t
    if (length := seconds_in(unit)) is None:
        say = log.doubt if unit else log.note
        say(
            f"{name} names no unit of time that is known, so it is taken to be in "
            f"{options.time_unit}; if it is not, head the column like 't (min)'"
        )
    elif length != (target := seconds_in(options.time_unit) or length):
        log.note(f"{name} is converted from {unit} to {options.time_unit}")
        return t * length / target
    return t


class StampColumn:
    """The times of a file's rows, where they are not plain numbers.

    Args:
        name: What messages call the column.
        unit: The unit or the format in its heading.
        cells: Its cells, joined to their dates if those have a column of their own.
        lines: The line of each.
    """

    def __init__(
        self,
        name: str,
        unit: str,
        cells: Sequence[Cell],
        lines: Sequence[int],
        options: Options,
        log: Log,
    ) -> None:
        self._name, self._unit, self._options, self._log = name, unit, options, log
        self._given = np.array([not is_missing(cell) for cell in cells])
        self._cells = [cell for cell, given in zip(cells, self._given, strict=True) if given]
        self._lines = np.array(lines)[self._given]
        parsed = {cell: parse_stamp(cell) for cell in set(self._cells)}
        self._stamps = [parsed[cell] or self._other(i) for i, cell in enumerate(self._cells)]

    def _error(self, i: int, fault: str) -> InputError:
        place = self._log.place(self._lines[i])
        return InputError(f"{place}: {self._name} is {brief(self._cells[i])}, {fault}")

    def _other(self, i: int) -> Stamp:
        cell = self._cells[i]
        if cell in ("0", 0.0):
            return Stamp(None, 0.0, "duration")
        refuse_formula(cell, self._name, self._log.place(self._lines[i]))
        if is_number(cell):
            raise self._error(i, "a plain number among dates or durations; write all alike")
        raise self._error(
            i, "not a date or a time; write it like 2024-03-01 10:30:00, 10:30:00 or 90 min"
        )

    def elapsed(self) -> Array:
        """The model's time of each row; NaN where it is missing."""
        dated = [stamp.kind == "date" for stamp in self._stamps]
        if not dated:
            return np.full(len(self._given), np.nan)
        if any(dated) and not all(dated):
            raise self._error(dated.index(False), "which has no date, though other times do")
        origin = self._origin()
        seconds = self._since_date(origin) if dated[0] else self._without_dates(origin)
        if not (length := seconds_in(unit := self._options.time_unit or "")):
            raise self._error(0, f"not a plain number; set {_ASK_UNIT}")
        t = np.full(len(self._given), np.nan)
        t[self._given] = seconds / length
        ends = dict.fromkeys([int(seconds.argmin()), int(seconds.argmax())])
        shown = (f"{brief(self._cells[i])} is t = {seconds[i] / length:.10g} {unit}" for i in ends)
        self._log.note(f"in {self._name}, {' and '.join(shown)}")
        return t

    def _origin(self) -> Stamp | None:
        if (origin := self._options.time_origin) is None:
            return None
        if (stamp := parse_stamp("0 s" if origin == 0 else str(origin))) is None:
            raise self._error(
                0,
                f"so fit.time_origin cannot be {brief(origin)}; write it like "
                '"2024-03-01 10:00:00" or "10:00:00"',
            )
        return stamp

    def _orders(self) -> list[str]:
        """The orders of day, month and year that fit every date. They must all mean the same."""
        chosen = self._options.date_order
        orders = [chosen] if chosen else list(DATE_ORDERS)
        for i, stamp in enumerate(self._stamps):
            if not (left := [order for order in orders if order in (stamp.dates or {})]):
                cause = "fit.date_order" if chosen else "the dates above it"
                raise self._error(i, f"not a date in the order of {cause}, {orders[0]!r}")
            orders = left
        for i, stamp in enumerate(self._stamps):
            if choice := _choice(stamp, orders):
                raise self._error(i, f"which could be {choice}")
        return orders

    def _since_date(self, origin: Stamp | None) -> Array:
        orders = self._orders()
        days = np.array([(stamp.dates or {})[orders[0]] for stamp in self._stamps])
        clock = np.array([stamp.seconds or 0.0 for stamp in self._stamps])
        if origin is None or origin.dates is None:
            first = int(np.argmin(days * _DAY + clock))
            example = datetime.datetime.fromordinal(days[first])
            example += datetime.timedelta(seconds=clock[first] % _DAY)
            raise self._error(
                first,
                f'a date; set fit.time_origin to the date and time of t = 0, such as "{example}"'
                + (f", and {_ASK_UNIT}" if self._options.time_unit is None else ""),
            )
        orders = [order for order in orders if order in origin.dates] or list(origin.dates)
        if choice := _choice(origin, orders):
            raise InputError(f"fit.time_origin, {self._options.time_origin}, could be {choice}")
        clock -= (origin.seconds or 0.0) + self._offsets(origin)
        return (days - origin.dates[orders[0]]) * _DAY + clock

    def _offsets(self, origin: Stamp) -> Array:
        """How far each time's zone is ahead of the origin's, which by default is the first's."""
        zones = [stamp.zone for stamp in self._stamps]
        if origin.zone is None and len(set(zones)) == 1:
            return np.zeros(len(zones))
        home = zones[0] if origin.zone is None else origin.zone
        offsets = np.zeros(len(zones))
        for i, zone in enumerate(zones):
            if isinstance(zone, float) and isinstance(home, float):
                offsets[i] = zone - home
            elif zone != home:
                other = "the first time" if origin.zone is None else "fit.time_origin"
                raise self._error(
                    i,
                    f"whose time zone cannot be compared with that of {other}; give both an "
                    "offset, such as +01:00, or neither",
                )
        if origin.zone is None:
            self._log.note("fit.time_origin is taken to be in the time zone of the first reading")
        return offsets

    def _without_dates(self, origin: Stamp | None) -> Array:
        kinds = [stamp.kind for stamp in self._stamps]
        lengths = "duration" in kinds or bool(ELAPSED.search(self._name))
        scale = self._pair_scale("clock" in kinds, origin, lengths)
        seconds = np.array([(s.seconds or 0) * (scale if s.short else 1) for s in self._stamps])
        if origin is None:
            if "clock" in kinds or (not lengths and scale == 1 and _like_a_clock(seconds)):
                raise self._error(
                    0,
                    "which looks like a time of day; set fit.time_origin to the time of t = 0, "
                    'or to "00:00:00" if these are durations'
                    + (f", and {_ASK_UNIT}" if self._options.time_unit is None else ""),
                )
            if not lengths:
                self._log.note(
                    f"{self._name} is read as durations; for times of day, set fit.time_origin"
                )
            return seconds
        if lengths and origin.kind == "date":
            self._log.note(f"{self._name} holds durations, which count from fit.time_origin")
            return seconds
        start = (origin.seconds or 0.0) * (scale if origin.short else 1)
        if lengths or scale != 1:
            return seconds - start
        return self._past_midnight(seconds - self._offsets(origin), start) - start

    def _pair_scale(self, clock: bool, origin: Stamp | None, lengths: bool) -> float:
        """1 if a time like 05:30 is h:mm, and 1/60 if it is m:ss."""
        first = next((i for i, stamp in enumerate(self._stamps) if stamp.short), None)
        form, unit = self._options.duration_format, self._unit.casefold()
        if form is None and (match := re.match(r"([hm])[a-z]*:", unit)):
            form = "h:mm" if match[1] == "h" else "m:ss"
        if first is None or form is not None:
            return 1 / 60 if form == "m:ss" and first is not None else 1.0
        if clock or (origin is not None and (origin.seconds or origin.dates) and not lengths):
            return 1.0
        raise self._error(
            first,
            "which could be hours and minutes, or minutes and seconds; set fit.duration_format "
            'to "h:mm" or "m:ss", or for times of day set fit.time_origin',
        )

    def _past_midnight(self, clock: Array, start: float) -> Array:
        """A clock that falls back by over half a day has passed midnight."""
        steps = np.diff(clock, prepend=start)
        midnights, back = steps < -_DAY / 2, (steps < 0) & (steps >= -_DAY / 2)
        back[0] = False
        if back.any() and midnights.any():
            fault = "earlier than the time above it, so its day is unclear; add a column of dates"
            raise self._error(int(back.argmax()), fault)
        if back.any() and start:
            self._log.doubt(
                f"{self._name} goes back to {brief(self._cells[back.argmax()])}, which is taken to "
                "be on the same day; if it is not, add a column of dates",
                self._lines[back.argmax()],
            )
        if midnights.any():
            self._log.note(
                f"{self._name} passes midnight {midnights.sum()} time(s), first here",
                self._lines[midnights.argmax()],
            )
        return clock + _DAY * np.cumsum(midnights)


def _like_a_clock(seconds: Array) -> bool:
    """Durations begin near 0, and do not start again from it after almost a day."""
    steps = np.diff(seconds)
    usual = np.median(np.abs(steps)) if len(steps) else 0.0
    passes_midnight = (steps < -_DAY / 2).any() and seconds[0] > seconds.min() and steps.max() > 0
    return bool(passes_midnight or seconds.min() > max(3600.0, 3 * usual))


def _choice(stamp: Stamp, orders: Sequence[str]) -> str:
    """The days that a date could be and how to choose; empty if there is only one."""
    days = {order: (stamp.dates or {})[order] for order in orders}
    if len(set(days.values())) == 1:
        return ""
    dates = {order: datetime.date.fromordinal(day) for order, day in days.items()}
    meanings = dict.fromkeys(f"{date.day} {date:%B %Y}" for date in dates.values())
    return f"{' or '.join(meanings)}; set fit.date_order to {' or '.join(map(repr, dates))}"
