"""gmsh's $ElementData: a view with a value for each element."""

import io
from collections import defaultdict

import numpy as np

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief, require_choice
from fracdolfinx.io.meshes.contents import Integers
from fracdolfinx.io.meshes.formats.msh_sections import Sections
from fracdolfinx.io.text import decode

_NAME = "ElementData"


def element_data(sections: Sections, field: str) -> tuple[Integers, Array]:
    """The sorted tags of the elements in the scalar view `field`, and their values."""
    views = defaultdict(list)
    for body in (body for name, body in sections if name == _NAME):
        name, (step, components, count), data = _header(body)
        if components == 1:
            views[name].append((step, count, data))
    require_choice("scalar cell data", field, views)
    if len({step for step, *_ in views[field]}) > 1:
        raise InputError(f"it has {brief(field)} at several times; keep one")
    # Each partition has a section of its own.
    parts = [_records(sections, count, data) for _, count, data in views[field]]
    tags, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    tags, first, same = np.unique(tags, return_index=True, return_inverse=True)
    if not len(tags) or not np.array_equal(values, values[first][same], equal_nan=True):
        raise InputError(f"{brief(field)} is empty, or has two values for one element")
    return tags, values[first]


def _header(body: bytes) -> tuple[str, tuple[int, int, int], bytes]:
    """Three lists come first, as text even in a binary file: of words, reals and whole numbers."""
    file = io.BytesIO(body)
    lines = (line for line in file if line.strip())
    try:
        words, _, whole = ([next(lines) for _ in range(int(next(lines)))] for _ in range(3))
        step, components, count = map(int, whole[:3])
    except (ValueError, RuntimeError):
        raise InputError(f"it is damaged: the head of its ${_NAME} is not understood") from None
    name = decode(words[0]).strip().strip('"') if words else ""
    return name, (step, components, count), file.read()


def _records(sections: Sections, count: int, data: bytes) -> tuple[Integers, Array]:
    with sections.numbers(_NAME, data) as numbers:
        if not numbers.binary:
            table = numbers.take("real", 2 * count).reshape(-1, 2)
            return numbers.whole(table[:, 0]), table[:, 1]
        # gmsh writes an int for the tag, and some other programs a size.
        kind = "size" if len(data) >= 16 * count else "int"
        record = np.dtype([("tag", numbers.binary[kind]), ("value", numbers.binary["real"])])
        records = numbers.raw(record, count)
        return numbers.whole(records["tag"]), records["value"].astype(np.float64)
