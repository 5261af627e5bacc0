"""What a column's heading stands for."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from unicodedata import normalize

from fracdolfinx.coefficients.expressions import AXES
from fracdolfinx.core.errors import unknown
from fracdolfinx.io.data.rows import BLANKS, Cell
from fracdolfinx.io.data.values.units import bracketed, is_unit, unbracketed

_UNCERTAINTY = ("sigma", "σ", "uncertainty")
# These give the time only where no column is called t or time, the first in preference.
_ELAPSED = ("elapsed", "elapsed time", "time elapsed", "duration")
_STAMPED = (
    *("timestamp", "time stamp", "datetime", "date time", "date/time", "date / time"),
    *("date-time", "date and time", "date & time", "date"),
)
STAMP_RANK = 4
_LONGEST_HEADING = 300

# ("t" | "date" | "x" | "y" | "z" | "value" | "sigma", None), or ("value" | "sigma", a probe's name)
Role = tuple[str, str | None]
TIME: Role = ("t", None)
DATE: Role = ("date", None)
VALUE: Role = ("value", None)
SIGMA: Role = ("sigma", None)


class Claim(NamedTuple):
    """A column that answers to a role.

    Attributes:
        rank: Of two claims to a role, the lower wins.
        column: Its index.
        unit: The unit in its heading.
    """

    rank: int
    column: int
    unit: str = ""


class Vocabulary:
    """The headings that mean something, given the probes' names and the user's own choices.

    Attributes:
        chosen: The roles whose heading the user gave.
        positions: The roles whose column the user gave, counted from 0.
    """

    def __init__(self, probes: Sequence[str], columns: Mapping[str, str | int]) -> None:
        self.probes = list(probes)
        names: list[tuple[str, Role]] = [(name, ("value", name)) for name in probes]
        names += [(name, (name, None)) for name in ("t", *AXES, "value")] + [("time", TIME)]
        for word in _UNCERTAINTY:
            names.append((word, SIGMA))
            for name, role in [*((name, ("sigma", name)) for name in probes), ("value", SIGMA)]:
                names += [(f"{name}_{word}", role), (f"{word}_{name}", role)]
        # A probe's name comes first, so that it may be x or value.
        known = {"date": DATE} | dict(reversed(names))
        for name in columns:
            if name not in known:
                raise unknown("name in fit.columns", name, ["t", *probes, *AXES, "value", "sigma"])
        given = {known[name]: column for name, column in columns.items()}
        self.chosen = {role: text for role, text in given.items() if isinstance(text, str)}
        self.positions = {role: int(k) - 1 for role, k in given.items() if not isinstance(k, str)}
        names = [(text, role) for role, text in self.chosen.items()] + [
            (name, role) for name, role in names if role not in given
        ]
        self._exact = dict(reversed(names))
        self._folded: dict[str, list[Role]] = {}
        for name, role in names:
            self._folded.setdefault(_fold(name), []).append(role)
        self._fallbacks = {} if TIME in given else dict.fromkeys(map(_fold, _ELAPSED), 2)
        self._fallbacks |= {} if TIME in given else dict.fromkeys(map(_fold, _STAMPED), STAMP_RANK)

    def claims(self, headings: Sequence[Cell]) -> dict[Role, list[Claim]]:
        """The columns that answer to each role, by their heading or by their position."""
        claims: dict[Role, list[Claim]] = {}
        placed = {column: role for role, column in self.positions.items()}
        for column, cell in enumerate(headings):
            roles, rank, unit = self.read(cell)
            for role in [placed[column]] if column in placed else roles:
                claims.setdefault(role, []).append(Claim(rank, column, unit))
        return {role: [Claim(0, k)] for role, k in self.positions.items()} | claims

    def read(self, cell: Cell) -> tuple[list[Role], int, str]:
        """A heading's roles, their rank and its unit; several roles if only case could tell."""
        text = heading_text(cell)
        if not text or len(text) > _LONGEST_HEADING:
            return [], 0, ""
        name, unit = bracketed(text)
        loose = list(unbracketed(text))
        # A run's own probes.csv guards a name that looks like a formula with an apostrophe.
        for whole in (text, text.removeprefix("'")):
            if roles := self._roles(whole):
                own = roles[0] in self.chosen
                return roles, 0, (unit or (loose[-1][1] if loose else "")) if own else ""
        cuts = [(0, name, unit), *((1, *cut) for cut in loose)]
        for rank, part, rest in cuts:
            if roles := self._roles(part):
                # T is a temperature if its unit is one.
                hot = roles == [TIME] and re.fullmatch(r"(°|deg ?)?[CFK]", rest)
                return [] if hot else roles, rank, rest
        # Loggers add the time zone, as in "Date Time, GMT+01:00".
        for rank, part, rest in [*cuts, (1, re.split(r"[,( ]+(?:GMT|UTC)", text)[0], "")]:
            if _fold(part) in self._fallbacks:
                return [TIME], rank + self._fallbacks[_fold(part)], rest
        return [], 0, unit or (loose[-1][1] if loose else "")

    def _roles(self, name: str) -> list[Role]:
        if name in self._exact:
            return [self._exact[name]]
        found = self._folded.get(_fold(name), [])
        return [role for role in dict.fromkeys(found) if role[1] is not None] or found[:1]

    def stacked(self, parts: Sequence[str]) -> str:
        """One heading for a column whose heading takes several rows."""
        whole = " ".join(filter(None, parts))
        if self.read(whole)[0]:
            return whole
        named = [(part, roles[0]) for part in parts if (roles := self.read(part)[0])]
        probes = [(part, role) for part, role in named if role[1] is not None]
        if probes and any(role == SIGMA for _, role in named):
            return f"{probes[0][1][1]}_sigma"
        return (probes or named)[0][0] if named else whole


def heading_text(cell: Cell) -> str:
    """A heading as it was typed, although a workbook holds 30 as a number."""
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def with_units(cells: list[Cell], separator: str | None) -> list[Cell]:
    """Join again what a separator has cut apart inside a unit, or between it and its name."""
    if separator is None:
        return cells
    joined: list[str] = []
    for cell in map(str, cells):
        last = joined[-1] if joined else ""
        unclosed = sum(map(last.count, "([{")) > sum(map(last.count, ")]}"))
        spaced = separator == BLANKS and (
            cell.startswith(("(", "[", "{", "/"))
            or last.endswith(" /")
            or (" / " in last and bool(re.search(r"[-−]\d$|⁻", cell)) and is_unit(cell))
        )
        if last and len(last) < _LONGEST_HEADING and (unclosed or spaced):
            joined[-1] += separator + cell
        else:
            joined.append(cell)
    return [*joined]


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", normalize("NFKC", name).strip().casefold())
