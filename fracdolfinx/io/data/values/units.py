"""Units in a column's heading. Only those of time are ever converted."""

import re
from collections.abc import Iterator
from unicodedata import normalize

_TIME_UNITS = {
    1e-6: "μs us microsecond microseconds",
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes seg segundos secondi seconden с сек 秒",
    60.0: "min mins minute minutes minuten minutos minuti мин 分",
    3600.0: "h hr hrs hour hours std stunden heures horas ore uur ч 时 時間",
    86400.0: "d day days tag tage jour jours día días dias giorni dagen сут 天 日",
    604800.0: "wk week weeks wochen semaines semanas",
    31557600.0: "a y yr yrs year years jahre ans années años anos anni jaar 年",
}
_SECONDS = {word: seconds for seconds, words in _TIME_UNITS.items() for word in words.split()}
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]{0,60}(?:\([^()]{0,60}\)[^()\[\]{}]{0,60})?)[)\]}]$")
_JOINT = re.compile(r"\s*[/,:]\s*|[\s_]+in[\s_]+|[\s_.]+")
_SYMBOL = re.compile(
    r"(?:[pnμumcdhkM]?(?:g|m|[lL]|mol|M|S|Pa|V|Bq|Ci|eq|bar)|pp[mbt]v?|[%‰]|°?[CFK]|deg ?[CF]"
    r"|ft|feet|in|met(?:er|re)s?|psi|NTU|TU|RFU|cps|cpm|PV|pv|[Cc]0|mg[lL]|[uμ]g[lL]|H2O|asl|per)"
    r"(?:\^?[-−]?\d)?"
)


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time; None for any other text. A year is 365.25 days."""
    return _SECONDS.get(normalize("NFKC", unit).casefold().strip(" .()[]{}"))


def is_unit(text: str) -> bool:
    """Whether text is made of the symbols of units, as mg L-1 is and as `flow` is not."""
    parts = re.split(r"[\s_/·*.]+", normalize("NFKC", text).strip())
    # Without an exponent's mark, a1 and d2 are names.
    return all(
        _SYMBOL.fullmatch(part) or seconds_in(re.sub(r"\^?[-−]\d$", "", part)) for part in parts
    ) and text not in ("a", "A", "y", "Y", "D", "H", "in")


def bracketed(heading: str) -> tuple[str, str]:
    """A heading as its name, and the unit in brackets at its end, if any."""
    text = normalize("NFKC", heading)
    match = _BRACKETS.search(text)
    return (text[: match.start()].strip(), match[1].strip()) if match else (text.strip(), "")


def unbracketed(heading: str) -> Iterator[tuple[str, str]]:
    """Each way to read a heading as a name and a unit, as in t / h or t_h; longest name first."""
    text = normalize("NFKC", heading)
    for joint in reversed(list(_JOINT.finditer(text))[:8]):
        name, unit = text[: joint.start()], text[joint.end() :]
        # The slash of SI's "quantity / unit" needs no list of units to vouch for it.
        if name and unit and (is_unit(unit) or re.fullmatch(r"\s+/\s*", joint[0])):
            yield name, unit
