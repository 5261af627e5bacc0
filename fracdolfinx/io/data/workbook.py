"""The rows of an .xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from fracdolfinx.core.errors import InputError, unknown
from fracdolfinx.io.data.rows import COMMENT, MAX_BYTES, MAX_CELLS, Cell, Reading, Row

# Stands for a formula whose result was never saved. XML cannot hold its first character.
UNCOMPUTED = "\0="
# openpyxl reports this flag as set in every workbook, so it is read from the XML.
_AWAITS_CALCULATION = re.compile(
    rb"""calcPr\b[^>]{0,500}(?:fullCalcOnLoad=["'](?:1|true)|calcMode=["']manual)"""
)
# A date this close to the workbook's epoch is a duration of over 24 hours in a clock's format.
_LONGEST_DURATION = datetime.timedelta(days=3000)


def sheet_readings(content: bytes, wanted: str | None) -> list[Reading]:
    """The sheet that is wanted, or every sheet."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_BYTES // 2**19} MiB")
            parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            pending = any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if wanted is not None and wanted not in names:
                raise unknown("sheet", wanted, names)
            chosen = names if wanted is None else [wanted]
            tables = {name: _rows(values[name], formulas[name], pending) for name in chosen}
    except InputError:
        raise
    except Exception as error:
        # openpyxl has no exception of its own for a damaged file.
        raise InputError(f"it is not a sound .xlsx workbook ({error})") from None
    return [Reading(rows.__iter__, sheet=name) for name, rows in tables.items()]


def _rows(values: Any, formulas: Any, pending: bool) -> list[Row]:
    # Some programs write a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, count, epoch = [], 0, values.parent.epoch
    results: dict[int, list[list[Cell]]] = {}
    for line, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        count += len(pair[0]) + 1
        if count > MAX_CELLS:
            raise InputError(f"sheet {values.title!r} has more than the limit of {MAX_CELLS} cells")
        cells = [_cell(cell.value, epoch) for cell in pair[0]]
        for column, (saved, typed) in enumerate(zip(*pair, strict=True)):
            if typed.data_type == "f":
                results.setdefault(column, []).append(cells)
                # A formula whose result is the empty text has the type "str".
                if saved.value is None and saved.data_type != "str":
                    cells[column] = UNCOMPUTED
        if any(cell != "" for cell in cells):
            if comment := COMMENT.match(str(cells[0])):
                cells[0] = str(cells[0])[comment.end() :].strip()
            rows.append(Row(line, cells, bool(comment)))
    _mark_placeholders(results, pending)
    return rows


def _mark_placeholders(results: dict[int, list[list[Cell]]], pending: bool) -> None:
    """Libraries that write formulas save 0 as each result, and ask for a calculation on opening.

    A program that then saves the workbook without calculating keeps the zeros and drops the
    request, so a sheet on which every formula gives 0 is not believed either.

    Args:
        results: By column, the rows that have a formula there.
        pending: Whether the workbook asks to be calculated.
    """
    zeros = [
        column
        for column, rows in results.items()
        if all(row[column] in (0.0, "00:00:00", _duration(0), UNCOMPUTED) for row in rows)
    ]
    if pending or (len(zeros) == len(results) and sum(map(len, results.values())) > 2):
        for column in zeros:
            for row in results[column]:
                row[column] = UNCOMPUTED


def _cell(value: Any, epoch: datetime.datetime) -> Cell:
    """A number, or text. Dates, clock times and durations become text that has one meaning."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime) and value - epoch < _LONGEST_DURATION:
        from openpyxl.utils.datetime import to_excel

        return _duration(86400 * to_excel(value, epoch))
    if isinstance(value, datetime.timedelta):
        return _duration(value.total_seconds())
    return str(value).strip()


def _duration(seconds: float) -> str:
    return f"{seconds:.4f}".rstrip("0").rstrip(".") + " s"
