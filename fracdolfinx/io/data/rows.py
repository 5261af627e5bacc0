"""The rows of a data file, before anything is made of them."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from fracdolfinx.core.errors import InputError

MAX_BYTES = 2**25
MAX_ROWS = 200_000
MAX_CELLS = 5_000_000
BLANKS = " "
# Spaces come last: they are also found beside every other separator.
_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
COMMENT = re.compile(r"\s*(?!#(?:N/A|NV|[A-Z/0]+[!?])(?!\w))(?:[#%!]+|//)")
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
        text: The line of a comment in a text file.
        height: How many lines it takes, since a quoted cell may hold line breaks.
    """

    line: int
    cells: list[Cell]
    comment: bool = False
    text: str = ""
    height: int = 1

    def cell(self, column: int) -> Cell:
        """A cell, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Reading(NamedTuple):
    """One way to cut a file into rows: a separator for text, or a sheet of a workbook."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None


def text_readings(text: str) -> list[Reading]:
    """The text under each separator."""
    if text.count("\n") >= 2 * MAX_ROWS + 1000:
        raise InputError(f"it has more than the limit of {MAX_ROWS} rows")
    lines = text.split("\n")
    return [Reading(partial(_text_rows, lines, mark), separator=mark) for mark in _SEPARATORS]


def other_cuts(row: Row) -> list[tuple[str, Row]]:
    """A comment under every separator, since it need not use that of the readings."""
    cuts = ((mark, cut) for mark in _SEPARATORS for cut in _text_rows([row.text], mark))
    return [(mark, row._replace(cells=cut.cells)) for mark, cut in cuts if len(cut.cells) > 1]


def _text_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    following = 0
    for i, line in enumerate(lines):
        if i < following:
            continue
        # Files that were joined end to end keep their marks.
        line = line.lstrip("\ufeff")
        if comment := COMMENT.match(line):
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
            yield Row(
                i + 1, [*trimmed], bool(comment), line if comment else "", max(following - i, 1)
            )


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
