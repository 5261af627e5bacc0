"""Rows of statistics under the readings, told from readings in any language.

The evidence is a label unlike those of the rows beside it, a blank row above, numbers that are a
statistic of the readings, a time that does not go on from theirs, and a few well-known words.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from unicodedata import normalize

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import brief
from fracdolfinx.io.data.log import Log
from fracdolfinx.io.data.rows import Cell, Row
from fracdolfinx.io.data.values.numbers import is_formula, is_missing, is_number, rounded_values
from fracdolfinx.io.data.values.stamps import parse_stamp

_STATISTIC = re.compile(
    r"(?:(?:grand|overall|sub) ?)?(?:mean|average|avg|median[ae]?|st(?:an)?d(?:ard)?[. _]*"
    r"(?:de?v|err|abw)\w*|std|sd|sem|rsd|cv|var(?:ian[cz][ea]?)?|m[ií]n(?:im\w+)?|m[aá]x(?:im\w+)?"
    r"|sum(?:me|a)?|somm?[ea]|total[e]?|count|mittel(?:wert)?|durchschnitt|gesamt|anzahl|moyenne"
    r"|[ée]cart.type|m[ée]dia|promedio|desv\w+|gemiddelde?|среднее|сумма|итого|平均[值値]?|合[计計]|ø|σ)"
    r"\.?(?: values?| ?\(.*\))? ?[:=]?"
)
# A number with a word before it, as in "ca. 0.5", or infinity.
_ATTEMPT = re.compile(r"(?:[^\W\d_]{1,12}[. ]+\d+[.,]\d+|[-+]?inf(?:inity)?)", re.I)
_LONGEST_SUMMARY = 30
_MOST_NOTES = 20


def is_label(cell: Cell) -> bool:
    """Whether a cell is a word, and not a reading of any kind or an attempt at one."""
    return (
        isinstance(cell, str)
        and bool(re.match(r"[^\w#]*[^\W\d_](?![.,]\d)|\d+ ?%|[∑⌀±]", cell))
        and not _ATTEMPT.fullmatch(cell)
        and not (is_missing(cell) or is_formula(cell) or parse_stamp(cell))
    )


def without_summaries(rows: list[Row], time: int, used: Sequence[int], log: Log) -> list[Row]:
    """The rows that are readings. Every other row is noted.

    Args:
        rows: Those below the header, from the first reading on.
        time: The column of times.
        used: All columns that are read.
        log: Takes the notes.
    """
    dropped = set[int]()
    for i, verdict in _Table(rows, time, used).verdicts():
        cells, line = brief(rows[i].cells), rows[i].line
        if verdict.startswith("reading"):
            text = f"{cells} is labelled and set apart, yet taken as a reading"
            if verdict == "reading?":
                cure = "start the line with # if it is none, or else remove the blank row above"
                log.doubt(f"{text}; {cure}", line)
            elif len(log.notes) < _MOST_NOTES:
                log.note(text, line)
            continue
        dropped.add(i)
        text = f"{cells} is left out, as a summary or a remark"
        if verdict == "summary?":
            log.doubt(f"{text}; if it is a reading, remove the blank row above it", line)
        elif len(dropped) <= _MOST_NOTES:
            log.note(text, line)
    if len(dropped) > _MOST_NOTES:
        log.note(f"{len(dropped)} such rows are left out in all")
    return [row for i, row in enumerate(rows) if i not in dropped]


class _Readings:
    """Rows that a later row may summarise. Their numbers are read only if one is in question."""

    def __init__(self, time: int, used: Sequence[int]) -> None:
        self.rows, self._time, self._read = list[Row](), time, 0
        self._numbers = {column: np.empty(0) for column in used}

    def _statistics(self) -> Iterator[tuple[int, Array]]:
        new, self._read = self.rows[self._read :], len(self.rows)
        for column, old in self._numbers.items():
            meanings = (rounded_values(row.cell(column)) for row in new)
            added = [min((value for value, _ in each), key=abs) for each in meanings if each]
            self._numbers[column] = a = np.append(old, added)
            if (n := len(a)) > 1:
                with np.errstate(all="ignore"):
                    deviation, mean = a.std(ddof=1), a.mean()
                    spreads = [deviation, a.std(), deviation**2, a.var(), deviation / n**0.5]
                    others = [a.sum(), a.min(), a.max(), np.ptp(a), n, 100 * deviation / mean]
                yield column, np.array([mean, np.median(a), *spreads, *others])

    def are_summarised_by(self, row: Row) -> bool:
        """Whether all of a row's numbers are one statistic of their columns, to their digits."""
        # With one digit, too many readings would match by chance.
        matches = [
            np.any([abs(known - v) <= min(0.51 * unit, 0.02 * abs(v)) for v, unit in meanings], 0)
            for column, known in list(self._statistics())
            if (meanings := rounded_values(row.cell(column)))
        ]
        enough = 2 if is_number(row.cell(self._time)) else 1
        return len(matches) >= enough and bool(np.all(matches, axis=0).any())

    def go_on_in(self, row: Row) -> bool:
        """Whether a row's time could be that of their next reading."""
        cell = row.cell(self._time)
        before = self.rows[-1].cell(self._time) if self.rows else ""
        if (new := parse_stamp(cell)) and (old := parse_stamp(before)):
            days = [(day, (old.dates or {}).get(k, day)) for k, day in (new.dates or {}).items()]
            # A clock without dates may have passed midnight.
            return not days or any((a, new.seconds or 0) >= (b, old.seconds or 0) for a, b in days)
        meanings, last = rounded_values(cell), rounded_values(before)
        return bool(meanings and last) and min(meanings)[0] >= min(last)[0]


class _Table:
    """A table's rows, in blocks between its blank rows."""

    def __init__(self, rows: list[Row], time: int, used: Sequence[int]) -> None:
        self.rows, self.time, self.used = rows, time, used
        self._values = set(used) - {time}
        self._before = range(min(used))

    def verdicts(self) -> Iterator[tuple[int, str]]:
        """Each row that is a "summary" or a labelled "reading" set apart; "?" marks a doubt."""
        rows = self.rows
        steps = np.array([b.line - a.line - a.height for a, b in pairwise(rows)])
        # In a file with a blank line after every row, only a wider gap sets anything apart.
        usual = np.quantile(steps, 0.2, method="lower") if len(steps) > 1 else 0
        ends = [0, *(np.flatnonzero(steps > usual) + 1).tolist(), len(rows)]
        timed = (i for i in reversed(range(len(rows))) if not is_label(rows[i].cell(self.time)))
        last_timed = next(timed, -1)
        latest, whole = (_Readings(self.time, self.used) for _ in range(2))
        for start, stop in pairwise(ends):
            tail = stop
            while tail > max(start, stop - _LONGEST_SUMMARY, 1) and self._stands_out(tail - 1):
                tail -= 1
            if start and tail > start and self._is_summary_block(range(start, stop), latest):
                tail = start
            apart, follows = start > 0, False
            for i in range(start, stop):
                if i < tail:
                    verdict = "summary" if self._is_named(i, self._before) else ""
                else:
                    groups = [latest, whole] if stop == len(rows) else [latest]
                    verdict = self._verdict(i, apart, follows or i > last_timed, groups)
                if verdict:
                    yield i, verdict
                follows = verdict == "summary" or (follows and verdict == "summary?")
                if not verdict.startswith("summary"):
                    latest = _Readings(self.time, self.used) if apart else latest
                    latest.rows.append(rows[i])
                    whole.rows.append(rows[i])
                    apart = False

    def _labels(self, i: int) -> dict[int, str]:
        cells = enumerate(self.rows[i].cells if 0 <= i < len(self.rows) else ())
        return {k: str(cell) for k, cell in cells if k not in self._values and is_label(cell)}

    def _stands_out(self, i: int) -> bool:
        """Whether a row has a label that is not one of a series, as S3 is between S2 and S4."""
        labels, beside = self._labels(i), [self._labels(i - 1), self._labels(i + 1)]
        return self.time in labels or any(
            all(_shape(label) != _shape(other.get(column, "")) for other in beside)
            for column, label in labels.items()
        )

    def _is_named(self, i: int, columns: Iterable[int]) -> bool:
        cells = (normalize("NFKC", str(self.rows[i].cell(k))).casefold() for k in columns)
        return any(len(c) < 100 and _STATISTIC.fullmatch(c) for c in cells) and self._stands_out(i)

    def _is_summary_block(self, block: range, above: _Readings) -> bool:
        """Whether a short block is statistics, although some of its rows have no telling label."""
        rows = [self.rows[i] for i in block]
        if len(block) > _LONGEST_SUMMARY or above.go_on_in(rows[0]):
            return False
        if not all(map(self._labels, block)):
            return all(map(above.are_summarised_by, rows))
        return any(
            self._is_named(i, self._labels(i)) or above.are_summarised_by(self.rows[i])
            for i in filter(self._stands_out, block)
        )

    def _verdict(self, i: int, apart: bool, follows: bool, groups: list[_Readings]) -> str:
        """What a row at the end of a block is; empty for a reading.

        Args:
            i: The row.
            apart: Whether no reading lies between it and the blank row above.
            follows: Whether it is under a summary, or under the last row that has a time.
            groups: The readings that it may summarise, the nearest first.
        """
        row, labels = self.rows[i], self._labels(i)
        named = self._is_named(i, labels)
        if self.time in labels:
            # Among the readings, any other word for a time is a fault, which is refused later.
            return "summary" if named or apart or follows else ""
        if all(is_missing(row.cell(column)) for column in self.used):
            return "summary"
        computed = any(group.are_summarised_by(row) for group in groups)
        goes_on = groups[0].go_on_in(row)
        if computed and labels and (apart or follows or named or not goes_on):
            return "summary"
        if named and (apart or follows or not goes_on or self._is_named(i, self._before)):
            return "summary"
        if not apart:
            return "summary" if follows and not goes_on else ""
        # Where the readings have names or remarks of their own, one more says little.
        earlier = range(max(i - 3, 0), i)
        if not follows and sum(map(self._stands_out, earlier)) >= min(len(earlier), 2):
            return "reading" if goes_on else "reading?"
        return "reading?" if goes_on and not follows else "summary?"


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", label.casefold())
