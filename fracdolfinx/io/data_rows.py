"""The rows of a data file, from text or from a workbook, before anything is made of them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fracdolfinx.errors import InputError, unknown
from fracdolfinx.io.text import decode

MAX_BYTES = 2**25
MAX_ROWS = 200_000
MAX_CELLS = 5_000_000
BLANKS = " "
# Spaces come last: they are also found beside every other separator.
_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|NV|[A-Z/0]+[!?])(?!\w))(?:[#%!]+|//)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+−]?[.,]?\d')
_LINES_IN_A_CELL = 20

Cell = str | float


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        line: Its number in the file, from 1.
        cells: Trimmed text, or in a workbook also numbers.
        comment: Whether it began with a comment's mark, which is removed.
    """

    line: int
    cells: list[Cell]
    comment: bool = False


class Reading(NamedTuple):
    """One way to cut a file into rows: a separator for text, or a sheet of a workbook."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None


def readings(path: Path, sheet: str | None) -> list[Reading]:
    """Every way in which the file might hold a table. Its content decides, not its suffix."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an .xls or a protected workbook; save it as .xlsx or .csv")
        if content.startswith(b"PK\x03\x04"):
            return _sheets(content, sheet)
        if sheet is not None:
            raise InputError("a sheet is named, but it is not a workbook")
        text = decode(content).rstrip()
        if text.count("\n") >= 2 * MAX_ROWS + 1000:
            raise InputError(f"it has more than the limit of {MAX_ROWS} rows")
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from None
    lines = text.split("\n")
    return [Reading(partial(_text_rows, lines, mark), separator=mark) for mark in _SEPARATORS]


def _text_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    following = 0
    for i, line in enumerate(lines):
        if i < following:
            continue
        # Files that were joined end to end keep their marks.
        line = line.lstrip("\ufeff")
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if separator == BLANKS:
            cells = [word or quoted for quoted, word in _WORD.findall(line)]
        elif '"' in line:
            rest = [] if comment else lines[i + 1 : i + _LINES_IN_A_CELL]
            cells, used = _quoted(line, rest, separator)
            following = i + used
        else:
            cells = line.split(separator)
        if any(trimmed := [cell.strip() for cell in cells]):
            yield Row(i + 1, [*trimmed], bool(comment))


def _quoted(line: str, rest: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The cells of a record with quotes, and how many lines it takes.

    A stray quote must not swallow the data below it, so a cell never runs on into a line that
    has a number in the place of any of its own cells.
    """
    record = [line]
    for later in rest:
        if "".join(record).count('"') % 2 == 0:
            break
        before_quote = later.split('"')[0].split(separator)
        if len(before_quote) > 1 and any(map(_STARTS_WITH_NUMBER.match, before_quote)):
            break
        record.append(later)
    if "".join(record).count('"') % 2 == 0:
        try:
            found = list(csv.reader(record, delimiter=separator, skipinitialspace=True))
            if len(found) == 1:
                return found[0], len(record)
        except csv.Error:
            pass
    return line.split(separator), 1


def _sheets(content: bytes, wanted: str | None) -> list[Reading]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_BYTES // 2**19} MiB")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if wanted is not None and wanted not in names:
                raise unknown("sheet", wanted, names)
            chosen = names if wanted is None else [wanted]
            tables = {name: list(_sheet_rows(values[name], formulas[name])) for name in chosen}
    except InputError:
        raise
    except Exception as error:
        # openpyxl has no exception of its own for a damaged file.
        raise InputError(f"it is not a sound .xlsx workbook ({error})") from None
    return [Reading(rows.__iter__, sheet=name) for name, rows in tables.items()]


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    # Some programs write a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    count = 0
    for line, pair in enumerate(zip(values.iter_rows(), formulas.values, strict=True), start=1):
        count += len(pair[0]) + 1
        if count > MAX_CELLS:
            raise InputError(f"sheet {values.title!r} has more than the limit of {MAX_CELLS} cells")
        cells = [_cell(cell, formula) for cell, formula in zip(*pair, strict=True)]
        if any(cell != "" for cell in cells):
            if comment := _COMMENT.match(str(cells[0])):
                cells[0] = str(cells[0])[comment.end() :].strip()
            yield Row(line, cells, bool(comment))


def _cell(cell: Any, formula: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula whose result is the empty text has the type "str".
        computed = formula is None or cell.data_type == "str"
        return "" if computed else "a formula without a saved result; open and save the workbook"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
