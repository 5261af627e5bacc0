"""`read_data`: measurements from the files that spreadsheets and loggers write."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.errors import InputError, brief, require_choice, require_number, unknown
from fracdolfinx.inverse.measurements import Measurements, probe_points
from fracdolfinx.io.data_header import TIME, VALUE, Header, Role, Vocabulary, find_header
from fracdolfinx.io.data_numbers import is_missing, is_number, read_numbers
from fracdolfinx.io.data_rows import BLANKS, MAX_CELLS, MAX_ROWS, Cell, Row, readings
from fracdolfinx.parallel import on_root
from fracdolfinx.spatial.expressions import AXES
from fracdolfinx.spatial.probes import Place
from fracdolfinx.temporal.grid import Array

# What loggers write in place of a reading.
_SENTINELS = [-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -6999, -7999, -9999, -9999.9]
_SENTINELS += [-99999, -999999, 9999, 99999, 999999]


def read_data(
    path: str | Path,
    probes: Mapping[str, Place] | None = None,
    *,
    sigma: float | Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Sequence[float] | None = None,
    sheet: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read time series (columns t and probes' names) or points (x[, y[, z]], t, value). Collective.

    Uncertainties go in a column `sigma`, or `NAME_sigma` for each probe.

    Args:
        path: Delimited text, or an .xlsx workbook.
        probes: The point of each name.
        sigma: The uncertainty of every value, or of each probe, if the file gives none.
        columns: The file's own heading for any of those names.
        decimal: "." or ",", if the file leaves that open.
        missing: Numbers that stand for no reading, such as -9999.
        sheet: The name of the sheet, if several hold data.
        comm: The ranks that need the data.

    Raises:
        InputError: With the line and the cause, for whatever is wrong or could mean two things.
    """
    probes, columns = {} if probes is None else probes, {} if columns is None else columns
    if not isinstance(probes, Mapping) or not all(isinstance(name, str) for name in probes):
        raise InputError(f"probes must map names to points, not {brief(probes)}")
    if not isinstance(columns, Mapping) or not all(isinstance(v, str) for v in columns.values()):
        raise InputError(f'fit.columns must be like {{ t = "Elapsed" }}, not {brief(columns)}')
    words = Vocabulary(list(probes), columns)
    for name in columns:
        if name not in words.known:
            raise unknown("name in fit.columns", name, ["t", *probes, *AXES, "value", "sigma"])
    if decimal is not None:
        require_choice("fit.decimal", decimal, ".,")
    if not isinstance(missing, list | tuple | None):
        raise InputError(f"fit.missing must be a list of numbers, not {brief(missing)}")
    marks = None if missing is None else [require_number("fit.missing", m) for m in missing]

    def read() -> Measurements:
        header = find_header(readings(Path(path), sheet), words, str(path))
        source = str(path) + (f", sheet {name!r}" if (name := header.reading.sheet) else "")
        table = _Table(header, words, source)
        return table.measurements(table.numbers(decimal, marks), probes, sigma)

    return on_root(comm, read)


class _Table:
    """The rows below a header, and notes of whatever is left out."""

    def __init__(self, header: Header, words: Vocabulary, source: str) -> None:
        self.header, self.source, self.notes = header, source, list[str]()
        self.place = f"{source}, line {header.row.line}"
        found = header.columns(source)
        for role, heading in words.chosen.items():
            if role not in found:
                raise InputError(f"{self.place}: no column is called {brief(heading)}")
        self.probes = [name for name in words.probes if ("value", name) in found]
        self.columns = {role: found[role] for role in self._needed(found)}
        headings = header.row.cells
        unused = [h for i, h in enumerate(headings) if h != "" and i not in self.columns.values()]
        if unused:
            self.notes.append(f"columns not used: {', '.join(map(brief, unused[:20]))}")
        self.rows = self._body()

    def _needed(self, found: Mapping[Role, int]) -> list[Role]:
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
        if len({found[role] for role in needed}) < len(needed):
            raise InputError(f"{self.place}: a heading fits two probes; spell it as its probe is")
        sigmas = [
            ("sigma", name) if ("sigma", name) in found else ("sigma", None) for name in names
        ]
        lacking = [name for name, role in zip(names, sigmas, strict=True) if role not in found]
        if 0 < len(lacking) < len(names):
            raise InputError(
                f"{self.place}: some probes have uncertainties, but there is no column "
                f"'{lacking[0]}_sigma'; give them for all or for none"
            )
        return needed + ([] if lacking else sigmas)

    def _body(self) -> list[Row]:
        """Rows of words are units above the numbers, a footer below them, and faults between."""
        header, rows, wordy, cells = self.header, list[Row](), list[Row](), 0
        heading = "".join("".join(map(str, header.row.cells)).split())
        for row in header.reading.rows():
            if row.line <= header.row.line or row.comment:
                continue
            cells += len(row.cells)
            if len(rows) == MAX_ROWS or cells > MAX_CELLS:
                limit = f"{MAX_ROWS} rows and {MAX_CELLS} cells"
                raise InputError(f"{self.source} is past the limit of {limit}; thin it out")
            used = [self._cell(row, column) for column in self.columns.values()]
            if _is_prose(used):
                if "".join("".join(map(str, row.cells)).split()) != heading:
                    wordy.append(row)
                continue
            rows += wordy if rows else []
            self.notes += [] if rows else map(_passed_over, wordy)
            rows.append(row)
            wordy = []
        self.notes += map(_passed_over, wordy[:10])
        return rows

    @staticmethod
    def _cell(row: Row, column: int) -> Cell:
        return row.cells[column] if column < len(row.cells) else ""

    def _check_width(self, row: Row) -> None:
        """Cells that have slipped to another column would be read as something they are not."""
        headings, separator = self.header.row.cells, self.header.reading.separator
        width, count, last = len(headings), len(row.cells), max(self.columns.values())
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
        raise InputError(
            f"{self.source}, line {row.line} has {count} cell(s) and the header {width}; {advice}"
        )

    def numbers(self, decimal: str | None, missing: list[float] | None) -> dict[Role, Array]:
        """Each column that is used, with NaN where a value is missing."""
        headings, lines = self.header.row.cells, [row.line for row in self.rows]
        for row in self.rows:
            if not _is_prose([self._cell(row, column) for column in self.columns.values()]):
                self._check_width(row)
        cells = {
            brief(headings[column]): [self._cell(row, column) for row in self.rows]
            for column in self.columns.values()
        }
        read = read_numbers(cells, lines, decimal, self.source)
        table = dict(zip(self.columns, map(np.array, read), strict=True))
        for (role, values), name in zip(table.items(), cells, strict=True):
            if role[0] not in ("value", "sigma"):
                continue
            marked = np.isin(values, _SENTINELS if missing is None else missing)
            others = np.abs(values[~marked & ~np.isnan(values)])
            odd = marked & (np.abs(values) > 10 * others.max(initial=0))
            if missing is not None:
                values[marked] = np.nan
            elif odd.any():
                line, value = lines[odd.argmax()], values[odd.argmax()]
                raise InputError(
                    f"{self.source}, line {line}: {name} is {value:g}, which looks like a mark for "
                    f"no reading; set fit.missing to [{value:g}] if it is one, or to [] if not"
                )
        return table

    def measurements(
        self,
        table: Mapping[Role, Array],
        probes: Mapping[str, Place],
        sigma: float | Mapping[str, float] | None,
    ) -> Measurements:
        """A measurement for each value that has all that it needs."""
        count, names = len(self.rows), list[str | None](self.probes) or [None]
        if self.probes:
            x = np.repeat(probe_points(probes, self.probes), count, axis=0)
        else:
            x = np.column_stack([table[axis, None] for axis in AXES if (axis, None) in table])
        t = np.tile(table[TIME], len(names))
        value = np.concatenate([table["value", name] for name in names])
        spread = None
        if any(kind == "sigma" for kind, _ in table):
            if sigma is not None:
                raise InputError(f"{self.place}: the file has uncertainties, so remove fit.sigma")
            spread = np.concatenate(
                [table["sigma", n if ("sigma", n) in table else None] for n in names]
            )
        elif sigma is not None:
            spread = np.repeat([_sigma_of(name, sigma, probes) for name in names], count)
        kept = ~np.isnan(x.sum(axis=1) + t + value + (0 if spread is None else spread))
        if not kept.any():
            raise InputError(f"{self.place}: there are no values below this header")
        return Measurements(
            x[kept],
            t[kept],
            value[kept],
            None if spread is None else spread[kept],
            probe=np.repeat(self.probes, count)[kept].tolist() if self.probes else (),
            source=self.source,
            lines=np.tile([row.line for row in self.rows], len(names))[kept],
            skipped=int((~kept).sum()),
            notes=tuple(self.notes),
        )


def _is_prose(cells: Sequence[Cell]) -> bool:
    """Whether there are words in these cells, and nothing that starts like a number."""
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and not any(
        is_number(cell) or re.match(r"[-+−<>~≈=\s\"']*[.,]?\d(?!/[^\W\d])", str(cell))
        for cell in given
    )


def _passed_over(row: Row) -> str:
    return f"line {row.line} holds no numbers and is passed over: {brief(row.cells)}"


def _sigma_of(name: str | None, sigma: object, probes: Mapping[str, Place]) -> float:
    if isinstance(sigma, Mapping) and name is not None:
        for key in sigma:
            if key not in probes:
                raise unknown("probe in fit.sigma", key, probes)
        if name not in sigma:
            raise InputError(f"fit.sigma has no entry for probe {name!r}")
        sigma = sigma[name]
    if (number := require_number("fit.sigma", sigma)) <= 0:
        raise InputError(f"fit.sigma is {number:g}; it must be positive")
    return number
