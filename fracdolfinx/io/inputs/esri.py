"""ESRI's ASCII rasters, as GIS programs, spreadsheets and editors save them."""

import math
import re
import warnings
from collections.abc import Callable

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief, unknown

_CORNERS = ("xllcorner", "yllcorner", "xllcenter", "yllcenter")
_KEYS = ("ncols", "nrows", *_CORNERS, "cellsize", "dx", "dy", "nodata_value")
_ALIASES = {"nodata": "nodata_value", "xdim": "dx", "ydim": "dy"}
_ALIASES |= {f"{a}llcentre": f"{a}llcenter" for a in "xy"} | {f"{a}cellsize": f"d{a}" for a in "xy"}
_SIZE = re.compile(rb"(?im)^\W*n(?:cols|rows)[\s\"=:;,\xc2\xa0]+[-+]?\d")
_ENTRY = re.compile(r"[ \t]*([a-z_]+)[ \t=:;,]+(\S.*?)[ \t;,]*", re.I)
_NO_NUMBER = re.compile(r"(?i)(?<!\S)[-+]?(?:nan(?:\(\w*\))?|na|null|1[.,]#(?:qnan|ind)0*)(?!\S)")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", '"': " "})
# What the format takes for no data, if the header names nothing.
_DEFAULT_MARK = -9999.0


def is_esri(start: bytes) -> bool:
    """Whether a file's first bytes have a line that gives the raster's size."""
    return bool(_SIZE.search(start.replace(b"\0", b"").replace(b"\r", b"\n")))


def parse_esri(text: str, require_room: Callable[[int], None]) -> tuple[Array, Array]:
    """The rows from the top, with NaN for no data, and the bounds along x and y."""
    if not text.isascii() or '"' in text:
        text = text.translate(_TYPOGRAPHY)
    if "#" in text:
        text = re.sub(r"(?m)(?:^|(?<=\s))#(?![A-Z/0]+[!?]|N/A).*$", "", text)
    header, start = _header(text)

    def entry(*keys: str) -> tuple[str, float]:
        given = [key for key in keys if key in header]
        if len(given) != 1:
            raise InputError(f"its header needs {'one of ' * (len(keys) > 1)}{' and '.join(keys)}")
        if not math.isfinite(header[given[0]]):
            raise InputError(f"its {given[0]} is {header[given[0]]}")
        return given[0], header[given[0]]

    counts, bounds = [], []
    for axis, size in (("x", "ncols"), ("y", "nrows")):
        count, (key, width) = entry(size)[1], entry("cellsize", f"d{axis}")
        if count < 1 or not count.is_integer():
            raise InputError(f"its {size} is {count:g}; it must be a whole number from 1")
        if width <= 0:
            raise InputError(f"its {key} is {width:g}; it must be positive")
        key, low = entry(f"{axis}llcorner", f"{axis}llcenter")
        low -= width / 2 * key.endswith("center")
        counts.append(int(count))
        bounds.append([low, low + count * width])
    columns, rows = counts
    require_room(rows * columns)
    values = _body(text[start:], rows, columns, text.count("\n", 0, start) + 1)
    mark = header.get("nodata_value", _DEFAULT_MARK)
    # A mark that went through single precision has seven digits left, or as few as six in print.
    slack = 1e-5 * abs(mark) if 1e9 < abs(mark) < math.inf else 1e-7 * abs(mark % 1 and mark)
    with np.errstate(invalid="ignore", over="ignore"):
        values[(values == mark) | (np.abs(values - mark) <= slack)] = np.nan
    if np.isinf(values).any():
        row, column = divmod(int(np.isinf(values).argmax()), columns)
        raise InputError(f"the value in row {row + 1}, column {column + 1} is infinite")
    return values.reshape(rows, columns), np.array(bounds)


def _header(text: str) -> tuple[dict[str, float], int]:
    """Its entries, and where the values start. A title may stand above it."""
    header: dict[str, float] = {}
    for number, line in enumerate(re.finditer(r".*\n?", text), 1):
        match = _ENTRY.fullmatch(line[0].rstrip("\n"))
        key = _ALIASES.get(match[1].lower(), match[1].lower()) if match else ""
        if match and key in _KEYS:
            words = re.split(r"[\s;]+", match[2])
            keys = ["dx", "dy"] if key == "cellsize" and len(words) == 2 else [key]
            values = _numbers(_NO_NUMBER.sub("nan", " ".join(words)).replace(",", "."))
            if values is None or len(values) != len(keys):
                raise InputError(f"line {number}: {key} is {brief(match[2])}, not a number")
            for name, value in zip(keys, values.tolist(), strict=True):
                if name in header:
                    raise InputError(f"line {number}: {name} is given twice")
                header[name] = value
        elif header and line[0].strip(" \t\n;,"):
            if match and not _NO_NUMBER.match(key) and key != "inf":
                raise InputError(f"line {number}: {unknown('key in the header', match[1], _KEYS)}")
            return header, line.start()
    return header, len(text)


def _body(text: str, rows: int, columns: int, first_line: int) -> Array:
    count = rows * columns
    if ";" in text:
        text = text.replace(";", " ")
    if "," in text:
        # Commas stand between the numbers if that gives all of them, and else are decimal marks.
        apart = text.replace(",", " ")
        separate = "." in text or len(apart.split()) == count != len(text.split())
        separate |= re.search(r",(?!\d)", text) is not None
        if separate and re.search(r"\d,\d", text) and re.search(r"\d[ \t]+[-+.\d]", text):
            raise InputError("its numbers have commas that could separate them or mark decimals")
        text = apart if separate else text.replace(",", ".")
    if (values := _numbers(text)) is None:
        text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", _NO_NUMBER.sub("nan", text))
        values = _numbers(text)
    lines = text.split("\n")
    if values is None:
        number, line = next((n, s) for n, s in enumerate(lines, first_line) if _numbers(s) is None)
        word = next((word for word in line.split() if _numbers(word) is None), line)
        raise InputError(f"line {number} has {brief(word)}, which is not a number")
    widths = {n: width for n, s in enumerate(lines, first_line) if (width := len(s.split()))}
    odd = [(n, width) for n, width in widths.items() if width != columns]
    hint = f"; line {odd[0][0]} has {odd[0][1]}" if odd and len(widths) == rows else ""
    if len(values) != count:
        raise InputError(
            f"it has {len(values)} values, and its header announces {rows} rows of {columns}{hint}"
        )
    # Rows may be wrapped, each by itself or all as one.
    sizes = list(widths.values())
    if hint and (len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0]):
        raise InputError(f"each of its rows needs {columns} values{hint}")
    if sizes == [rows] * columns and columns % rows and columns > 1:
        raise InputError(f"it has {columns} rows of {rows}; ncols and nrows seem to be swapped")
    return values


def _numbers(text: str) -> Array | None:
    """Those that white space separates, or None if there is anything else."""
    try:
        # NumPy before 2.3 only warns, and stops short.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        return None
