"""The text of a date, a clock time or a duration, cut into its parts."""

import datetime
import re
from typing import NamedTuple
from unicodedata import normalize

from fracdolfinx.io.data.rows import Cell
from fracdolfinx.io.data.values.units import seconds_in

DATE_ORDERS = ("dmy", "mdy", "ymd")
DURATION_FORMATS = ("h:mm", "m:ss")

# How each month's name begins in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|out|ott", "nov"),
    "dec|dez|déc|dic",
)
_NAME = r"[^\W\d_]{3,10}"
_CLOCK = (
    r"(?P<first>\d{1,6})(?::(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"|(?= ?[ap]\.? ?m))(?: ?(?P<half>[ap])\.? ?m\.?| ?h| uhr)?"
    r"(?: ?(?P<zone>z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|[a-z]{2,4}t|utc|me?s?z))?"
)
_DATES = (
    r"(?P<a>\d{1,4})(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{1,4})\.?",
    r"(?P<a>\d{4})[年년] ?(?P<b>\d\d?)[月월] ?(?P<c>\d\d?)[日일]",
    r"(?P<a>\d{4})(?P<b>\d\d)(?P<c>\d\d)(?=[t ])",
    rf"(?P<a>\d{{1,4}})(?:st|nd|rd|th)?[-/. ]*(?:de )?(?P<b>{_NAME})[-/., ]*(?:de )?"
    r"(?P<c>\d{1,4})",
    rf"(?P<b>{_NAME})[-/. ]*(?P<a>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<c>\d{{2,4}})",
)
_STAMPS = [
    re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??{date}(?:(?:[t_:]|,? | - | at ){_CLOCK})?")
    for date in _DATES
]
_TIME_OF_DAY = re.compile(_CLOCK)
_DAYS_AND_CLOCK = re.compile(
    r"([-+]?\d{1,6})(?: ?(?:days?|d),? \+?|[-.])"
    r"([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:[.,]\d+)?)"
)
# Three digits after a comma could be thousands.
_AMOUNT = re.compile(r"(\d+(?:\.\d+|,(?!\d{3}(?!\d))\d+)?) ?([^\W\d_]+)\.?,? ?")
_LONGEST = 60


class Stamp(NamedTuple):
    """What a cell says of time.

    Attributes:
        dates: The day's ordinal under each order that makes a date of it; None without a date.
        seconds: Since midnight, or the length of a duration; None for a date alone.
        kind: "date", with or without a time; "clock"; "duration"; or "either" of those two.
        short: Whether it is like 05:30, which `seconds` takes as h:mm though it may be m:ss.
        zone: The offset from UTC in seconds, or the name of a zone.
    """

    dates: dict[str, int] | None
    seconds: float | None
    kind: str
    short: bool = False
    zone: float | str | None = None


def parse_stamp(cell: Cell) -> Stamp | None:
    """None for a plain number, and for whatever else is not a time."""
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return None
    text = " ".join(normalize("NFKC", cell).casefold().replace("−", "-").split())
    if match := _TIME_OF_DAY.fullmatch(text.removeprefix("-")):
        return _without_date(match, negative=text.startswith("-"))
    if match := _DAYS_AND_CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups())
        return Stamp(None, 86400 * days + 3600 * hours + 60 * minutes + seconds, "duration")
    for form in _STAMPS:
        if match := form.fullmatch(text):
            clock = _seconds(match) if match["first"] else None
            if match["first"] and (clock is None or clock > 86400):
                return None
            dates = _dates(match["a"], match["b"], match["c"])
            return Stamp(dates, clock, "date", zone=_zone(match["zone"])) if dates else None
    return _amounts(text)


def _without_date(match: re.Match[str], negative: bool) -> Stamp | None:
    if (seconds := _seconds(match)) is None:
        return None
    if match["half"] or match["zone"]:
        return None if negative else Stamp(None, seconds, "clock", zone=_zone(match["zone"]))
    sign, pair = -1 if negative else 1, match["third"] is None
    if pair and match["fraction"]:
        # A stopwatch's 05:30.2: only seconds have decimals.
        return Stamp(None, sign * seconds / 60, "duration")
    kind = "duration" if negative or seconds > 86400 else "either"
    return Stamp(None, sign * seconds, kind, short=pair)


def _seconds(match: re.Match[str]) -> float | None:
    hours, fraction = int(match["first"]), float((match["fraction"] or "0").replace(",", "."))
    if match["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (match["half"] == "p")
    last = int(match["third"]) + fraction if match["third"] else 3600 * fraction / 60
    return 3600 * hours + 60 * int(match["second"] or 0) + last


def _zone(text: str | None) -> float | str | None:
    if text in ("z", "utc", "gmt"):
        return 0.0
    if text and (match := re.search(r"([-+])(\d\d?):?(\d\d)?$", text)):
        return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return text


def _dates(a: str, b: str, c: str) -> dict[str, int]:
    """A date that can be read in one way only has that meaning under every order."""
    if not b.isdecimal():
        b = next((str(k) for k, start in enumerate(_MONTHS, 1) if re.match(start, b)), "0")
        fixed = (a, b, c) if len(a) == 4 else (c, b, a)
    elif len(a) == 4:
        fixed = (a, b, c)
    else:
        orders = zip(DATE_ORDERS, [(c, b, a), (c, a, b), (a, b, c)], strict=True)
        return {order: day for order, parts in orders if (day := _ordinal(*parts))}
    return dict.fromkeys(DATE_ORDERS, day) if (day := _ordinal(*fixed)) else {}


def _ordinal(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    # POSIX's pivot for years of two digits.
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return None


def _amounts(text: str) -> Stamp | None:
    """90 min, 1h30m, 1h30, and ISO 8601's P1DT2H30M."""
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if iso := re.fullmatch(r"p((?:[\d.,]+[wd])*)(?:t([\d.,hms]+))?", text):
        text = iso[1].replace("w", "wk") + (iso[2] or "").replace("m", "min")
    elif re.fullmatch(r"\d+ ?h ?[0-5]\d", text):
        text += "min"
    parts = _AMOUNT.findall(text)
    if not parts or _AMOUNT.sub("", text):
        return None
    total = 0.0
    for amount, unit in parts:
        # On its own, m is a metre.
        if not (length := 60.0 if unit == "m" and len(parts) > 1 else seconds_in(unit)):
            return None
        total += float(amount.replace(",", ".")) * length
    return Stamp(None, sign * total, "duration")
