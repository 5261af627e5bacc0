"""Finding a data file's header, or its first reading if it has none."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.io.data.headings import (
    STAMP_RANK,
    TIME,
    VALUE,
    Claim,
    Role,
    Vocabulary,
    heading_text,
    with_units,
)
from fracdolfinx.io.data.rows import BLANKS, Cell, Reading, Row, other_cuts
from fracdolfinx.io.data.summaries import is_label
from fracdolfinx.io.data.values.non_detects import parse_bound
from fracdolfinx.io.data.values.numbers import is_formula, is_missing, is_number
from fracdolfinx.io.data.values.stamps import parse_stamp
from fracdolfinx.io.data.values.units import bracketed, seconds_in

MAX_PREAMBLE = 500
_MOST_HEADER_ROWS = 4
_SPACED = re.compile(r"\d+ +[-+]?\d+")

Claims = Mapping[Role, list[Claim]]


@dataclass(frozen=True)
class Header:
    """A row that names a time and something measured.

    Attributes:
        reading: How the file is cut into rows.
        row: The header, with each unit joined to its name. Without one, "column 1" and so on.
        claims: The columns that answer to each role.
        first: The first row of numbers below it.
        notes: What was assumed in finding it.
    """

    reading: Reading
    row: Row
    claims: Claims
    first: Row | None
    notes: Sequence[str] = ()

    @property
    def merit(self) -> tuple[bool, ...]:
        """How much it looks like the header, and not like a title that names the same things."""
        if self.first is None:
            return (False,)
        width = len(mended(self.first, self.reading.separator, len(self.row.cells)).cells)
        same = len(self.row.cells) == width or _filled(self.row) == _filled(self.first)
        claimed = (self.first.cell(found[0].column) for found in self.claims.values())
        # Under commas, "0,5 100" has two numbers, the second of them 5 100.
        whole = self.reading.separator != "," or not any(_SPACED.fullmatch(str(c)) for c in claimed)
        return (True, same, not self.row.comment, whole or not self.row.comment)

    def columns(self, source: str) -> dict[Role, Claim]:
        """The column of each role. Two columns for one role are refused."""
        columns, first = {}, self.first or Row(0, [])
        for role, found in self.claims.items():
            if role == TIME and len(found) > 1:
                # Beside the time, T is a temperature, and a clock's stamp is not a number.
                found = [c for c in found if c.rank < STAMP_RANK] or found
                found = [c for c in found if not self._is_capital_t(c)] or found
                found = [c for c in found if is_number(first.cell(c.column))] or found
            found = [claim for claim in found if claim.rank == min(found).rank]
            if len(found) > 1:
                a, b = (f"column {i + 1}, {brief(self.row.cells[i])}" for _, i, _ in found[:2])
                raise InputError(
                    f"{source}, line {self.row.line}: {a}, and {b}, could both be meant; "
                    "rename one, or choose with fit.columns"
                )
            columns[role] = found[0]
        return columns

    def doubts(self, time: Claim) -> Iterator[str]:
        """That the column chosen for the time may be a temperature beside a column of dates."""
        for rival in self.claims[TIME] if self._is_capital_t(time) else ():
            if rival.rank >= STAMP_RANK:
                yield (
                    "'T' is taken as the time; if it is a temperature, set t in fit.columns to "
                    f"{brief(self.row.cell(rival.column))}, and if not, to 'T'"
                )

    def _is_capital_t(self, claim: Claim) -> bool:
        return bracketed(str(self.row.cell(claim.column)))[0] == "T" and not seconds_in(claim.unit)


def find_header(readings: Sequence[Reading], words: Vocabulary, source: str) -> Header:
    """The one header of the file."""
    tops = [(reading, list(islice(reading.rows(), MAX_PREAMBLE))) for reading in readings]
    if _is_complete(words.positions):
        scored = [found for top in tops if (found := _by_position(*top, words))]
        headers = [header for _, header in scored]
        best = max(scored, key=lambda pair: pair[0])[1] if scored else None
    else:
        headers = [header for top in tops for header in _candidates(*top, words)]
        best = max(headers, key=lambda header: (header.merit, header.row.line), default=None)
    if best is None:
        raise InputError(_no_header(tops, words, source))
    sheets = list(dict.fromkeys(h.reading.sheet for h in headers if h.first is not None))
    if len(sheets) > 1:
        raise InputError(
            f"{source}: sheets {sheets[0]!r} and {sheets[1]!r} both hold data; set fit.sheet"
        )
    return best


def is_datum(cell: Cell) -> bool:
    """Whether a cell is a number or a time, or stands for one."""
    return is_number(cell) or is_formula(cell) or bool(parse_stamp(cell))


def mended(row: Row, separator: str | None, width: int | None) -> Row:
    """Join what spaces have cut apart, as in "< 0.01", "10:30 AM", and a date and its time.

    A date is joined to its time only while the row has more cells than `width`.
    """
    if separator != BLANKS or len(row.cells) == width:
        return row
    cells = list[Cell]()
    for cell in map(str, row.cells):
        last = str(cells[-1]) if cells else ""
        if last in ("<", ">", "≤", "≥") or (cell.casefold() in ("am", "pm") and ":" in last):
            cells[-1] = f"{last} {cell}"
        else:
            cells.append(cell)
    surplus, joined = len(cells) - (width or len(cells)), cells[:1]
    for part in cells[1:]:
        if surplus > 0 and not is_number(part) and parse_stamp(both := f"{joined[-1]} {part}"):
            joined[-1], surplus = both, surplus - 1
        else:
            joined.append(part)
    return row._replace(cells=joined)


def _is_complete(roles: Iterable[Role]) -> bool:
    return TIME in roles and any(kind == "value" for kind, _ in roles)


def _filled(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row.cells) if cell != ""), default=0)


def _spellings(row: Row, separator: str | None) -> Iterator[Row]:
    """A row as headings. A comment may have its own separator, and a lead such as "columns:"."""
    cuts = other_cuts(row) if row.text else []
    # Cut at its spaces, "t (h), head" would leave a comma on the unit.
    if separator != BLANKS or not cuts or not any(str(c)[-1:] in ",;" for c in row.cells):
        yield row._replace(cells=with_units(row.cells, separator))
    for mark, cut in cuts:
        cells = with_units(cut.cells, mark)
        lead, colon, rest = str(cells[0]).partition(":")
        if colon and lead.isalpha():
            cells = [rest.strip(), *cells[1:]] if rest.strip() else cells[1:]
        yield cut._replace(cells=cells)


def _candidates(reading: Reading, rows: list[Row], words: Vocabulary) -> list[Header]:
    """The rows that could be the header, down to where the numbers begin."""
    found, end = list[Header](), len(rows)
    for i, typed in enumerate(rows):
        if i >= end:
            break
        for row in _spellings(typed, reading.separator):
            claims = words.claims(row.cells)
            if _is_complete(claims) and not _is_data(row, claims):
                below = (j for j in range(i + 1, len(rows)) if _is_data(rows[j], claims))
                end = min(end, first := next(below, len(rows)))
                found.append(Header(reading, row, claims, rows[first] if rows[first:] else None))
    stack = _stacked(reading, rows, words)
    if stack is None or any(_says_as_much(header, stack) for header in found):
        return found
    return [stack]


def _says_as_much(single: Header, stack: Header) -> bool:
    """Whether a header of one row leaves nothing for the rows around it to add."""
    repeats = any(len(found) > 1 for role, found in single.claims.items() if role != TIME)
    pointless = VALUE in single.claims and ("x", None) not in single.claims
    added = (role for role in stack.claims if role not in single.claims)
    unnamed = any(single.row.cell(stack.claims[role][0].column) == "" for role in added)
    return not (repeats or pointless or unnamed)


def _stacked(reading: Reading, rows: list[Row], words: Vocabulary) -> Header | None:
    """The header that the rows of words above the first row of numbers make together."""
    numeric = (i for i, row in enumerate(rows) if not row.comment and _is_numeric(row))
    if (first := next(numeric, None)) is None:
        return None
    stack: list[Row] = []
    for row in rows[max(first - _MOST_HEADER_ROWS, 0) : first]:
        cells = with_units(row.cells, reading.separator)
        aligned = reading.separator != BLANKS or len(cells) == len(rows[first].cells)
        # A title has one cell, and a blank row ends the matter above the table.
        stack = stack if stack and stack[-1].line == row.line - 1 else []
        stack += [row._replace(cells=cells)] if aligned and _filled(row) > 1 else []
    if len(stack) < 2:
        return None
    width = max(len(row.cells) for row in stack)
    headings, above = list[Cell](), [""] * len(stack)
    for column in range(width):
        parts = [heading_text(row.cell(column)) for row in stack]
        # A merged cell has its text in the first of its columns.
        if words.read(words.stacked(parts))[0] == [("sigma", None)]:
            parts = [part or left for part, left in zip(parts[:-1], above, strict=False)] + parts[
                -1:
            ]
        headings.append(words.stacked(parts))
        above = parts
    if not _is_complete(claims := words.claims(headings)):
        return None
    note = f"lines {stack[0].line} to {stack[-1].line} make the header {brief(headings)}"
    return Header(reading, Row(stack[0].line, headings), claims, rows[first], [note])


def _is_numeric(row: Row) -> bool:
    data = [is_datum(cell) for cell in row.cells if not is_missing(cell)]
    return sum(data) > 1 and (data[0] or 2 * sum(data) > len(data))


def _is_data(row: Row, claims: Claims) -> bool:
    """A row with a word for its time, such as one of serial numbers, is part of the header."""
    cells = (row.cell(claim.column) for found in claims.values() for claim in found)
    worded = all(is_label(row.cell(claim.column)) for claim in claims[TIME])
    return not row.comment and not worded and any(map(is_datum, cells))


def _by_position(
    reading: Reading, rows: list[Row], words: Vocabulary
) -> tuple[tuple[int, bool], Header] | None:
    """The table whose columns the user has numbered, and how well this reading of it does."""
    separator, time = reading.separator, words.positions[TIME]

    def is_reading(row: Row) -> bool:
        cells = [row.cell(k) for (kind, _), k in words.positions.items() if kind == "value"]
        cut = separator == BLANKS and any(str(cell).endswith(",") for cell in row.cells)
        measured = any(is_number(cell) or is_formula(cell) or parse_bound(cell) for cell in cells)
        return not (row.comment or cut) and is_datum(row.cell(time)) and measured

    rows = [row if row.comment else mended(row, separator, None) for row in rows]
    if not (sound := [i for i, row in enumerate(rows) if is_reading(row)]):
        return None
    width, first = Counter(len(rows[i].cells) for i in sound).most_common(1)[0][0], sound[0]
    # The first readings may be missing, or mistyped.
    while first and (row := rows[first - 1]).line == rows[first].line - 1:
        if row.comment or len(row.cells) != width or not is_datum(row.cell(time)):
            break
        first -= 1
    above = rows[max(first - _MOST_HEADER_ROWS, 0) : first]
    named = (
        row
        for typed in above
        for row in _spellings(typed, separator)
        if len(row.cells) == width and _filled(row) > 1 and is_label(row.cell(time))
    )
    numbered = Row(rows[first].line - 1, [f"column {k + 1}" for k in range(width)])
    row = max(named, key=lambda row: not row.comment, default=numbered)
    skipped = [r for r in rows[:first] if not r.comment and r.line <= row.line and r is not row]
    notes = [
        f"line {r.line}: {brief(r.cells)} is above the readings and is passed over"
        for r in skipped[-10:]
        if any(map(is_number, r.cells)) and (r.line < row.line or row is numbered)
    ]
    # Under commas, "0,5 100,2" has three numbers, the second of them 5 100.
    header = Header(reading, row, words.claims(row.cells), rows[first], notes)
    return (len(sound), separator != ","), header


def _no_header(tops: Sequence[tuple[Reading, list[Row]]], words: Vocabulary, source: str) -> str:
    if _is_complete(words.positions):
        places = ", ".join(str(column + 1) for column in list(words.positions.values())[:10])
        return f"{source} has no row with readings in columns {places}; check fit.columns"
    wanted, example = "x[, y[, z]], t and value", "x = 1, t = 2, value = 3"
    if words.probes:
        wanted = f"t and a probe's name ({', '.join(words.probes[:10])}), or else {wanted}"
        name = words.probes[0]
        example = f"t = 1, {name if name.isidentifier() else repr(name)} = 2"
    text = f"{source} has no header that names the columns {wanted}"
    # The likeliest header is the last row of words above the first row of numbers.
    best: Row | None = None
    for _, rows in tops:
        above = None
        for row in rows:
            if not row.comment and sum(map(is_datum, row.cells)) > 1:
                best = best or above or row
                break
            above = row if not all(map(is_missing, row.cells)) else above
    if best is not None:
        text += f". Line {best.line} has {brief(best.text.strip() or best.cells)}"
    return (
        f"{text}. Rename the columns, or say which is which with fit.columns, by their headings "
        f"or by their positions, as in {{ {example} }}"
    )
