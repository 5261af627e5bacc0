"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.io.data.rows import Cell
from fracdolfinx.io.data.workbook import UNCOMPUTED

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


def is_formula(cell: Cell) -> bool:
    """Whether a cell holds a formula in place of its result."""
    return cell == UNCOMPUTED or bool(re.match(r"=[-+\s]*[\w($\"']", str(cell)))


def rounded_values(cell: Cell) -> list[tuple[float, float]]:
    """Each number that a cell could be, with the unit of its last digit."""
    found = []
    for value in filter(math.isfinite, set(_meanings(cell).values())):
        exponent = Decimal(f"{value:.12g}").as_tuple().exponent
        found.append((value, 10.0 ** int(exponent)))
    return found


def refuse_formula(cell: Cell, name: str, place: str) -> None:
    """Refuse a formula, since nothing here computes one."""
    if is_formula(cell):
        what = "a formula" if cell == UNCOMPUTED else f"the formula {brief(cell)}"
        raise InputError(
            f"{place}: {name} is {what} without a saved result; open the workbook in a "
            "spreadsheet, recalculate it and save it, or paste the values in place of the formulas"
        )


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
    columns: Sequence[tuple[str, Sequence[Cell]]],
    lines: Sequence[int],
    decimal: str | None,
    source: str,
) -> list[list[float]]:
    """The named columns as numbers, with NaN for a missing cell.

    Most cells can mean only one thing. 1,234 and 1.234 can mean two: they take `decimal`, or
    the decimal mark that the rest of their column shows, or else the rest of the file.
    """
    meanings = [[_meanings(cell) for cell in cells] for _, cells in columns]
    shown = [{next(iter(each)) for each in found if len(each) == 1} for found in meanings]
    everywhere = set().union(*shown)
    table = []
    for (name, cells), column, own in zip(columns, meanings, shown, strict=True):
        marks = own or everywhere or {"."}
        # Only a cell like 1,234.5 shows that the column's other mark groups thousands.
        grouped = any(isinstance(c, str) and "." in c and "," in c for c in cells)
        numbers = []
        for line, cell, found in zip(lines, cells, column, strict=True):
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
                refuse_formula(cell, name, f"{source}, line {line}")
                fault = "not a number" + (f" with the decimal mark '{decimal}'" if found else "")
                fault += "; correct it, leave it empty, or start the line with #"
                fault += "" if found else ". If it stands for no reading, list it in fit.missing"
            elif not math.isfinite(min(values)):
                fault = "not a finite number"
            if fault:
                raise InputError(f"{source}, line {line}: {name} is {brief(cell)}, {fault}")
            numbers.append(values.pop())
        table.append(numbers)
    return table
