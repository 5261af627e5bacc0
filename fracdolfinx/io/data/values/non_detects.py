"""Results that a laboratory gives only as a bound: <0.01, n.d., >500."""

import re
from unicodedata import normalize

from fracdolfinx.io.data.rows import Cell
from fracdolfinx.io.data.values.numbers import is_number

# Without dots and spaces. Any other word counts too if it follows a "<".
_WORDS = (
    r"nd|nn|nq|u|bdl|bld|bql|blq|bloq|blod|brl|lod|loq|mdl|notdetected|nondetect(?:ed)?|undetected"
    r"|below[a-z]{0,25}|nichtnachweisbar|nichtnachgewiesen|nondétecté|nodetectado|nãodetectado"
    r"|nonrilevato|н/?о|未检出|不検出|n/d"
)
_NUMBER = r"(?P<limit>[-+−]?[\d.,][-+−\d.,e]*)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"[<≤>≥]=?(?:{_NUMBER}u?|[^\W\d_]{{1,12}})?",
        rf"(?:{_WORDS}|<[^\W\d_]{{1,12}})(?:[(\[]?[<=]?{_NUMBER}[)\]]?)?",
        rf"{_NUMBER}(?:u|uj|nd)",
    )
]
_LONGEST = 60


def parse_bound(cell: Cell) -> tuple[int, str] | None:
    """−1 for "below" or 1 for "above", and the limit's text, which is empty if none is given."""
    if not isinstance(cell, str) or len(cell) > _LONGEST or (cell[:1] + cell[-1:]).isdecimal():
        return None
    text = re.sub(r"(?<=[^\W\d_])[.-](?!\d)|\s", "", normalize("NFKC", cell).casefold())
    for form in _FORMS:
        if (match := form.fullmatch(text)) and is_number(match["limit"] or "0"):
            return (1 if text[0] in ">≥" else -1), match["limit"] or ""
    return None
