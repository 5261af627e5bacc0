"""The columns of a data file that are used, and the rows that are readings."""

import re
from collections.abc import Iterator, Mapping, Sequence

from fracdolfinx.coefficients.expressions import AXES
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.io.data.header import Header, is_datum, mended
from fracdolfinx.io.data.headings import DATE, SIGMA, TIME, VALUE, Claim, Role, Vocabulary
from fracdolfinx.io.data.log import Log
from fracdolfinx.io.data.rows import BLANKS, MAX_CELLS, MAX_ROWS, Cell, Row
from fracdolfinx.io.data.summaries import is_label, without_summaries
from fracdolfinx.io.data.values.numbers import is_missing, is_number
from fracdolfinx.io.data.values.units import is_unit, seconds_in

_RULE = re.compile(r"[-=_*~+|` ]*")
_MOST_NOTES = 10


class Table:
    """The rows below a header. Whatever is left out goes to the log.

    Attributes:
        probes: The probes that have a column.
        columns: The column of each role that is read.
        units: The unit of each such role, if the header gives one.
        rows: The readings.
    """

    def __init__(self, header: Header, words: Vocabulary, log: Log) -> None:
        self.header, self.log = header, log
        self.place = log.place(max(header.row.line, 1))
        found = header.columns(log.source)
        for role, heading in words.chosen.items():
            if role not in found:
                raise InputError(f"{self.place}: no column is called {brief(heading)}")
        for column in words.positions.values():
            if column >= (width := len(header.row.cells)):
                raise InputError(
                    f"{self.place}: fit.columns names column {column + 1}, but there are {width}"
                )
        self.probes = [name for name in words.probes if ("value", name) in found]
        roles = self._needed(found) + [DATE] * (DATE in found)
        self.columns = {role: found[role].column for role in roles}
        self.units = {role: found[role].unit for role in roles if found[role].unit}
        self._last = max(self.columns.values())
        for note in header.notes:
            log.note(note)
        for doubt in header.doubts(found[TIME]):
            log.doubt(doubt)
        used = list(self.columns.values())
        self.rows = without_summaries(self._body(), self.columns[TIME], used, log)
        if not self.rows:
            raise InputError(f"{self.place}: there are no values below this header")
        for row in self.rows:
            if not self._is_prose(row):
                self._check_width(row)

    def name(self, column: int) -> str:
        """What messages call a column."""
        heading = self.header.row.cell(column)
        return f"column {column + 1}" if heading in ("", f"column {column + 1}") else brief(heading)

    def cells(self, column: int) -> list[Cell]:
        """A column's cell in each reading."""
        return [row.cell(column) for row in self.rows]

    def unused(self) -> list[int]:
        """The columns that have a heading and are not read."""
        used, headings = set(self.columns.values()), self.header.row.cells
        return [k for k, heading in enumerate(headings) if heading != "" and k not in used]

    def _needed(self, found: Mapping[Role, Claim]) -> list[Role]:
        axes: list[Role] = [(axis, None) for axis in AXES if (axis, None) in found]
        if self.probes and axes and VALUE in found:
            raise InputError(
                f"{self.place}: there are columns both for points (x, t, value) and for probe "
                f"{self.probes[0]!r}; keep one kind"
            )
        names: list[str | None] = [*self.probes] or [None]
        if not self.probes and [axis for axis, _ in axes] != list(AXES[: len(axes) or 1]):
            raise InputError(
                f"{self.place}: a column 'value' needs the columns x[, y[, z]] beside it. For "
                "a time series, give the column its probe's name"
            )
        needed = [TIME, *([] if self.probes else axes), *(("value", name) for name in names)]
        if len({found[role].column for role in needed}) < len(needed):
            raise InputError(f"{self.place}: a heading fits two probes; spell it as its probe is")
        sigmas = [("sigma", name) if ("sigma", name) in found else SIGMA for name in names]
        lacking = [name for name, role in zip(names, sigmas, strict=True) if role not in found]
        if 0 < len(lacking) < len(names):
            raise InputError(
                f"{self.place}: some probes have uncertainties, but there is no column "
                f"'{lacking[0]}_sigma'; give them for all or for none"
            )
        return needed + ([] if lacking else sigmas)

    def _rows_below(self) -> Iterator[Row]:
        """All but ruled lines and repeats of the header."""
        header, cells = self.header, 0
        heading, width = _squeezed(header.row.cells), len(header.row.cells)
        for count, row in enumerate(r for r in header.reading.rows() if r.line > header.row.line):
            cells += max(len(row.cells), width)
            if cells > MAX_CELLS:
                raise self._too_long()
            if row.comment:
                yield from [row] * (count == 0)
            elif (len(row.cells) > 1 and not self._is_prose(row)) or not (
                (text := _squeezed(row.cells)) == heading or _RULE.fullmatch(text)
            ):
                yield mended(row, header.reading.separator, width)

    def _too_long(self) -> InputError:
        limit = f"{MAX_ROWS} rows and {MAX_CELLS} cells"
        return InputError(f"{self.log.source} is past the limit of {limit}; thin it out")

    def _body(self) -> list[Row]:
        """The rows from the first reading on. Those above it are more of the header."""
        rows, passed, above = list[Row](), 0, set[str]()
        for row in self._rows_below():
            if len(rows) == MAX_ROWS:
                raise self._too_long()
            worded = row.comment or is_label(row.cell(self.columns[TIME])) or self._is_prose(row)
            if not worded or (rows and _squeezed(row.cells) not in above):
                rows.append(row)
                continue
            above.add(_squeezed(row.cells))
            if not rows and not self._take_units(row) and not row.comment:
                passed += 1
                if passed <= _MOST_NOTES or not self._is_prose(row):
                    self.log.note(f"{brief(row.cells)} is no reading and is passed over", row.line)
        return rows

    def _take_units(self, row: Row) -> bool:
        """Whether a row under the header gives the units, which are then kept."""
        given = {
            role: str(cell).strip("()[]")
            for role, column in self.columns.items()
            if not is_missing(cell := row.cell(column))
        }
        time = given.get(TIME, "")
        timed = bool(seconds_in(time) or re.fullmatch(r"[hms:]+", time, re.I))
        if not timed and (row.comment or not any(map(is_unit, given.values()))):
            return False
        self.units = given | self.units
        return True

    def _is_prose(self, row: Row) -> bool:
        """Whether the cells that are read hold words, and nothing that starts like a number."""
        cells = [cell for k in self.columns.values() if not is_missing(cell := row.cell(k))]
        return bool(cells) and not any(
            re.match(r"[-+−<>~≈=\s\"']*[.,]?\d(?!/[^\W\d])", str(cell)) or is_datum(cell)
            for cell in cells
        )

    def _check_width(self, row: Row) -> None:
        """Cells that have slipped to another column would be read as something they are not."""
        headings, separator = self.header.row.cells, self.header.reading.separator
        width, count, last = len(headings), len(row.cells), self._last
        if separator is None:
            return
        if separator == BLANKS:
            # Words in the columns on the right may hold spaces, or be absent.
            tail = row.cells[last + 1 :]
            remark = bool(tail) and not is_number(tail[0]) and not is_missing(tail[0])
            if count == width or (remark and (width > last + 1 or str(tail[0]).startswith("#"))):
                return
            advice = (
                "with spaces between them, write NA for an empty cell and quote a name of two words"
            )
        else:
            named = max(i for i, heading in enumerate(headings) if heading != "") + 1
            surplus = row.cells[named if separator == "," else width :]
            if not any(surplus) or (separator != "," and not any(map(is_number, surplus))):
                return
            width, advice = named, "name every column, and quote a cell that holds the separator"
            if separator == ",":
                advice += "; decimal commas need semicolons between the cells"
        above = "other rows" if headings[0] == "column 1" else "header"
        raise InputError(
            f"{self.log.place(row.line)} has {count} cell(s) and the {above} {width}; {advice}"
        )


def _squeezed(cells: Sequence[Cell]) -> str:
    return "".join("".join(map(str, cells)).split())
