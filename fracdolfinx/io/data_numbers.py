"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Mapping, Sequence

from fracdolfinx.errors import InputError, brief
from fracdolfinx.io.data_rows import Cell

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none"}
_MISSING |= {"-", "--", "---", "–", "—"}
_TYPOGRAPHY = str.maketrans(
    "−–\u00a0\u202f\u2009’dD－．０１２３４５６７８９", "--   'ee-.0123456789"
)
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# By decimal mark: plain digits, or groups of three with another mark between them.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+(?:\{mark}[0-9]*)?|\{mark}[0-9]+){_EXPONENT}"
        rf"|[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:\{mark}[0-9]*)?)"
    )
    for mark, other in (".,", ",.")
}
_LONGEST = 400


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or says that there is no value."""
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with one decimal mark or the other."""
    return bool(_meanings(cell))


def _meanings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if isinstance(cell, float):
        return dict.fromkeys(_FORMS, cell)
    text, found = cell.translate(_TYPOGRAPHY), {}
    for mark, form in _FORMS.items() if len(text) <= _LONGEST else ():
        if match := form.fullmatch(text):
            digits = text.replace(match[1], "") if match[1] else text
            found[mark] = float(digits.replace(",", "."))
    return found


def read_numbers(
    columns: Mapping[str, Sequence[Cell]], lines: Sequence[int], decimal: str | None, source: str
) -> list[list[float]]:
    """The columns as numbers, with NaN for a missing cell.

    Most cells can mean only one thing. 1,234 and 1.234 can mean two: they take `decimal`, or
    the decimal mark that the rest of their column shows, or else the rest of the file.
    """
    meanings = {name: [_meanings(cell) for cell in cells] for name, cells in columns.items()}
    shown = {
        name: {next(iter(each)) for each in found if len(each) == 1}
        for name, found in meanings.items()
    }
    everywhere = set().union(*shown.values())
    table = []
    for name, cells in columns.items():
        marks = shown[name] or everywhere or {"."}
        # Only a cell like 1,234.5 shows that the column's other mark groups thousands.
        grouped = any(isinstance(c, str) and "." in c and "," in c for c in cells)
        numbers = []
        for line, cell, found in zip(lines, cells, meanings[name], strict=True):
            values, fault = set(found.values()), ""
            if decimal is not None and found:
                values = {found[decimal]} if decimal in found else set()
            elif len(values) > 1 and len(marks) == 1 and (grouped or min(marks) in str(cell)):
                values = {found[min(marks)]}
            if is_missing(cell):
                values = {math.nan}
            elif len(values) > 1:
                fault = (
                    f"which could be {min(values, key=abs):g} or {max(values, key=abs):g}; "
                    "set fit.decimal to '.' or ','"
                )
            elif not values:
                fault = "not a number" + (f" with the decimal mark '{decimal}'" if found else "")
                fault += "; correct it, leave it empty, or start the line with #"
            elif not math.isfinite(min(values)):
                fault = "not a finite number"
            if fault:
                raise InputError(f"{source}, line {line}: {name} is {brief(cell)}, {fault}")
            numbers.append(values.pop())
        table.append(numbers)
    return table
