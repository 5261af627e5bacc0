"""The measurements of several files as one set, once they are seen to belong together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from fracdolfinx.core.errors import InputError
from fracdolfinx.inverse.measurements import OF_U, Measurements
from fracdolfinx.io.data.headings import Role
from fracdolfinx.io.data.values.units import seconds_in


class Part(NamedTuple):
    """What one file gave.

    Attributes:
        data: Its measurements.
        time_unit: The unit that heads its times, if they are plain numbers.
        units: The units that head its values.
        stamped: Whether its times are dates, clock times or durations.
    """

    data: Measurements
    time_unit: str
    units: Mapping[Role, str]
    stamped: bool


def merged(parts: Sequence[Part], converted: bool) -> Measurements:
    """All the measurements. `converted` says whether the times have been given one unit."""
    sets = [part.data for part in parts]
    clashes = tuple(_unit_clashes(parts, converted))
    if len(sets) == 1:
        return replace(
            sets[0], notes=(*sets[0].notes, *clashes), doubts=(*sets[0].doubts, *clashes)
        )
    weighted = [data for data in sets if data.sigma is not None]
    if 0 < len(weighted) < len(sets):
        bare = next(data for data in sets if data.sigma is None)
        raise InputError(
            f"{weighted[0].source} has uncertainties and {bare.source} has none; give that file "
            "a sigma of its own in fit.data"
        )
    width = max(data.x.shape[1] for data in sets)
    for data in sets:
        if data.x.shape[1] < width and not data.probe:
            raise InputError(f"{data.source} has fewer coordinates than the other files")
    measures = {name: probe for data in sets for name, probe in data.measures.items()}
    # Scattered points have no names, but a probe with a measure is known only by its own.
    named = measures or all(data.probe for data in sets)
    whole = Measurements(
        np.concatenate([np.pad(data.x, [(0, 0), (0, width - data.x.shape[1])]) for data in sets]),
        np.concatenate([data.t for data in sets]),
        np.concatenate([data.value for data in sets]),
        np.concatenate([np.asarray(data.sigma) for data in sets]) if weighted else None,
        probe=[name for data in sets for name in data.probe or [""] * len(data)] if named else (),
        source=f"{sets[0].source} and {sets[1].source if len(sets) == 2 else 'the other files'}",
        lines=np.concatenate([np.asarray(data.lines) for data in sets]),
        skipped=sum(data.skipped for data in sets),
        censored=np.concatenate([data.sides for data in sets]),
        files=[data.source for data in sets for _ in range(len(data))],
        measures=measures,
    )
    clashes += tuple(_overlap(whole, sets))
    return replace(
        whole,
        notes=(*(f"{data.source}: {note}" for data in sets for note in data.notes), *clashes),
        doubts=(*(doubt for data in sets for doubt in data.doubts), *clashes),
    )


def _unit_clashes(parts: Sequence[Part], converted: bool) -> Iterator[str]:
    """Different units of time are refused. Those of the values may be two spellings of one."""
    times = {seconds_in(p.time_unit) or p.time_unit: p for p in parts if p.time_unit}
    if len(times) > 1 and not converted:
        a, b = (f"{p.data.source} has its times in {p.time_unit}" for p in list(times.values())[:2])
        raise InputError(f"{a}, and {b}; set fit.time_unit to the model's unit of time")
    by_quantity: dict[str, dict[str, str]] = {}
    for part in parts:
        quantities = dict(zip(part.data.probe, part.data.quantities.tolist(), strict=False))
        for (_, name), unit in part.units.items():
            if name is None or name in quantities:
                units = by_quantity.setdefault(quantities.get(name or "", OF_U), {})
                units[_symbols(unit)] = f"{name or 'value'!r} of {part.data.source} is in {unit}"
    for a, b, *_ in (units.values() for units in by_quantity.values() if len(units) > 1):
        yield f"{a}, but {b}; values are not converted, so give them all in the model's unit"


def _symbols(unit: str) -> str:
    """The same for mg/L, mg l-1 and mg L⁻¹."""
    text = normalize("NFKC", unit).casefold().replace("μ", "u").replace("−", "-")
    return "".join(filter(str.isalnum, text.replace("-1", "")))


def _overlap(whole: Measurements, sets: Sequence[Measurements]) -> Iterator[str]:
    """Readings that two files share, as a logger's downloads may. Replicates would differ."""
    which = np.repeat(np.arange(len(sets)), [len(data) for data in sets])
    measures = {name: i for i, name in enumerate(whole.measures, 1)}
    kinds = [measures.get(name, 0) for name in whole.probe or [""] * len(whole)]
    keys = np.column_stack([whole.x, whole.t, kinds])
    order = np.lexsort([which, whole.value, *keys.T])
    a, b = order[:-1], order[1:]
    shared = (keys[a] == keys[b]).all(axis=1) & (which[a] != which[b])
    same = shared & (whole.value[a] == whole.value[b])
    telling = same & (whole.value[a] != 0) & (whole.sides[a] == 0)
    if telling.sum() > 1 and same.sum() > 0.9 * shared.sum():
        k = telling.argmax()
        yield (
            f"{same.sum()} readings are in two files and count twice, such as "
            f"{whole.origin(a[k])} and {whole.origin(b[k])}; remove them from one"
        )
