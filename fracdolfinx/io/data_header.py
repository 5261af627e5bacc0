"""Finding a data file's header, and what each of its columns is for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from unicodedata import normalize

from fracdolfinx.errors import InputError, brief
from fracdolfinx.io.data_numbers import is_missing, is_number
from fracdolfinx.io.data_rows import BLANKS, Cell, Reading, Row
from fracdolfinx.spatial.expressions import AXES

MAX_PREAMBLE = 500
_UNIT = re.compile(r"[(\[{][^()\[\]{}]{0,60}(\([^()]{0,60}\)[^()\[\]{}]{0,60})?[)\]}]$")
_UNCERTAINTY = ("sigma", "σ", "uncertainty")
_LONGEST_HEADING = 300

# ("t" | "x" | "y" | "z" | "value" | "sigma", None), or ("value" | "sigma", a probe's name)
Role = tuple[str, str | None]
TIME: Role = ("t", None)
VALUE: Role = ("value", None)


@dataclass(frozen=True)
class Header:
    """A row that names a time and something measured.

    Attributes:
        reading: How the file is cut into rows.
        row: The header, with each unit joined to its name.
        claims: The columns that answer to each role.
        first: The first row of numbers below it.
    """

    reading: Reading
    row: Row
    claims: dict[Role, list[int]]
    first: Row | None

    @property
    def merit(self) -> tuple[bool, ...]:
        """How much it looks like the header, and not like a title that names the same things."""
        if self.first is None:
            return (False,)
        filled = [max(i for i, c in enumerate(r.cells) if c != "") for r in (self.row, self.first)]
        same = len(self.row.cells) == len(self.first.cells) or filled[0] == filled[1]
        return (True, same, not self.row.comment)

    def columns(self, source: str) -> dict[Role, int]:
        """The column of each role. Two columns for one role are refused."""
        columns, cells = {}, self.first.cells if self.first else []
        for role, found in self.claims.items():
            if role == TIME and len(found) > 1:
                # Beside the time, a clock's stamp is not a number, and T is a temperature.
                found = [i for i in found if i < len(cells) and is_number(cells[i])] or found
                found = [i for i in found if _bare(self.row.cells[i]) != "T"] or found
            if len(found) > 1:
                a, b = (f"column {i + 1}, {brief(self.row.cells[i])}" for i in found[:2])
                raise InputError(
                    f"{source}, line {self.row.line}: {a}, and {b}, could both be meant; "
                    "rename one, or choose with fit.columns"
                )
            columns[role] = found[0]
        return columns


class Vocabulary:
    """The headings that mean something, given the probes' names and the user's own choices."""

    def __init__(self, probes: Sequence[str], chosen: Mapping[str, str]) -> None:
        self.probes = list(probes)
        names: list[tuple[str, Role]] = [(name, ("value", name)) for name in probes]
        names += [(name, (name, None)) for name in ("t", *AXES, "value")] + [("time", TIME)]
        for word in _UNCERTAINTY:
            names.append((word, ("sigma", None)))
            for name in [*probes, "value"]:
                role = ("sigma", name if name in probes else None)
                names += [(f"{name}_{word}", role), (f"{word}_{name}", role)]
        # A probe's name comes first, so that it may be x or value.
        self.known = dict(reversed(names))
        self.chosen = {self.known[k]: v for k, v in chosen.items() if k in self.known}
        names = [(text, role) for role, text in self.chosen.items()] + [
            (name, role) for name, role in names if role not in self.chosen
        ]
        self._exact = dict(reversed(names))
        self._folded: dict[str, list[Role]] = {}
        for name, role in names:
            self._folded.setdefault(_fold(name), []).append(role)

    def roles(self, cell: Cell) -> list[Role]:
        """What a heading stands for; more than one if only its letter case could tell."""
        text = f"{cell:.15g}" if isinstance(cell, float) else cell
        if len(text) > _LONGEST_HEADING:
            return []
        # A run's own probes.csv guards a name that looks like a formula with an apostrophe.
        for name in (text, text.removeprefix("'"), _bare(text)):
            if name in self._exact:
                return [self._exact[name]]
            if found := self._folded.get(_fold(name)):
                probes = [role for role in dict.fromkeys(found) if role[1] is not None]
                return probes or found[:1]
        return []


def find_header(readings: Sequence[Reading], words: Vocabulary, source: str) -> Header:
    """The one header of the file."""
    headers = [header for reading in readings for header in _candidates(reading, words)]
    if not headers:
        raise InputError(_no_header(readings, words, source))
    best = max(headers, key=lambda header: header.merit)
    rivals = [header for header in headers if header.merit == best.merit]
    sheets = list(dict.fromkeys(h.reading.sheet for h in headers if h.first is not None))
    if len(sheets) > 1:
        raise InputError(
            f"{source}: sheets {sheets[0]!r} and {sheets[1]!r} both hold data; set fit.sheet"
        )
    return max(rivals, key=lambda header: header.row.line)


def _candidates(reading: Reading, words: Vocabulary) -> list[Header]:
    """The rows that could be the header, down to where the numbers begin."""
    rows, found, end = list(islice(reading.rows(), MAX_PREAMBLE)), [], MAX_PREAMBLE
    for i, row in enumerate(rows):
        if i >= end:
            break
        row = row._replace(cells=_with_units(row.cells, reading.separator))
        claims: dict[Role, list[int]] = {}
        for column, cell in enumerate(row.cells):
            for role in words.roles(cell):
                claims.setdefault(role, []).append(column)
        if TIME in claims and any(kind == "value" for kind, _ in claims):
            below = (j for j in range(i + 1, len(rows)) if _is_data(rows[j], claims))
            end = min(end, first := next(below, MAX_PREAMBLE))
            found.append(Header(reading, row, claims, rows[first] if first < len(rows) else None))
    return found


def _is_data(row: Row, claims: Mapping[Role, list[int]]) -> bool:
    cells = [row.cells[i] for found in claims.values() for i in found if i < len(row.cells)]
    return not row.comment and any(map(is_number, cells))


def _with_units(cells: list[Cell], separator: str | None) -> list[Cell]:
    """Join again what a separator inside or before a unit's brackets has cut apart."""
    if separator is None:
        return cells
    joined: list[str] = []
    for cell in map(str, cells):
        last = joined[-1] if joined else ""
        unclosed = sum(map(last.count, "([{")) > sum(map(last.count, ")]}"))
        if len(last) < _LONGEST_HEADING and (
            unclosed or (last and separator == BLANKS and cell.startswith(("(", "[", "{")))
        ):
            joined[-1] += separator + cell
        else:
            joined.append(cell)
    return [*joined]


def _no_header(readings: Sequence[Reading], words: Vocabulary, source: str) -> str:
    wanted = "x[, y[, z]], t and value"
    if words.probes:
        wanted = f"t and a probe's name ({', '.join(words.probes[:10])}), or else {wanted}"
    text = f"{source} has no header that names the columns {wanted}"
    # The likeliest header is the last row of words above the first row of numbers.
    best: Row | None = None
    for reading in readings:
        above = None
        for row in islice(reading.rows(), MAX_PREAMBLE):
            if not row.comment and sum(map(is_number, row.cells)) > 1:
                best = best or above or row
                break
            above = row if not all(map(is_missing, row.cells)) else above
    if best is not None:
        text += f". Line {best.line} has {brief(best.cells)}"
    return text + ". Rename the columns, or say which is which with fit.columns"


def _bare(cell: Cell) -> str:
    return _UNIT.sub("", normalize("NFKC", str(cell))).strip()


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", normalize("NFKC", name).strip().casefold())
