"""Making a field from a coefficient in any form that users give."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl

from fracdolfinx.coefficients.expressions import Lookup
from fracdolfinx.coefficients.fields import (
    ComponentsField,
    Field,
    NumberField,
    RegionsField,
    Shape,
    TextField,
)
from fracdolfinx.coefficients.live_fields import Context, FunctionField, UflField
from fracdolfinx.coefficients.parser import parse
from fracdolfinx.core.errors import InputError, brief, require_number
from fracdolfinx.core.parallel import together
from fracdolfinx.temporal.derivatives import Coefficient


class Scope(Context):
    """Makes fields within a context. That is collective."""

    def field(self, name: str, value: Coefficient, shapes: list[Shape] | None = None) -> Field:
        """The field for a user's value, which must have one of `shapes`; a scalar by default."""
        shapes = shapes or [()]
        if isinstance(value, Field):
            return value
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return self._regions(name, value, shapes)
        if isinstance(value, list | tuple) and shapes[-1]:
            return self._components(name, value, shapes[-1])
        made: Field
        if isinstance(value, Real):
            made = NumberField(require_number(name, value))
        elif isinstance(value, str):
            made = TextField(parse(name, value, self.parameters, self.variables).on(self.domain))
        elif isinstance(value, ufl.core.expr.Expr):
            made = UflField(name, value, self)
        elif isinstance(value, Lookup):
            raise InputError(
                f'{name} cannot be {value!r} itself; name it, as in inputs={{"K": ...}}, and give '
                'the expression "K"'
            )
        elif callable(value):
            made = FunctionField(name, value, shapes, self)
        else:
            raise InputError(
                f"{name} must be a number, an expression, a function or a table of regions, "
                f"not {brief(value)}"
            )
        if made.shape == () and shapes == [(1,)]:
            return ComponentsField([made], (1,))
        if made.shape not in shapes:
            raise InputError(f"{name} has shape {made.shape}; on this mesh it needs {shapes[-1]}")
        return made

    def _components(self, name: str, values: list[Any] | tuple[Any, ...], shape: Shape) -> Field:
        dim, rows = shape[0], [v.tolist() if isinstance(v, np.ndarray) else v for v in values]
        if len(shape) == 1 and all(isinstance(v, Real) and v == 0 for v in rows[dim:]):
            rows = rows[:dim]
        nested = [isinstance(row, list | tuple) for row in rows]
        if len(rows) == dim and len(shape) == 2 and not any(nested):
            rows = [rows[i] if i == j else 0.0 for i in range(dim) for j in range(dim)]
        elif len(rows) == dim and len(shape) == 2 and all(nested) and set(map(len, rows)) == {dim}:
            rows = [entry for row in rows for entry in row]
        elif len(rows) != dim or any(nested):
            raise InputError(f"{name} is {brief(values)}; on this mesh it needs shape {shape}")
        return ComponentsField([self.field(name, entry) for entry in rows], shape)

    def _regions(self, name: str, values: Mapping[Any, Coefficient], shapes: list[Shape]) -> Field:
        mesh, keys = self.domain.mesh, list(values)
        index_map = mesh.topology.index_map(self.domain.dim)
        part_of_cell = np.full(index_map.size_local + index_map.num_ghosts, -1)
        fallback = "default" in keys and all(g.name != "default" for g in self.domain.groups)
        with together(mesh.comm):
            for i, key in enumerate(keys):
                if fallback and key == "default":
                    continue
                try:
                    cells = self.domain.cells(key)
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
                if (other := part_of_cell[cells].max(initial=-1)) >= 0:
                    raise InputError(
                        f"{name} is given for {keys[other]!r} and {key!r}, which overlap"
                    )
                part_of_cell[cells] = i
            missing = np.flatnonzero(part_of_cell[: index_map.size_local] < 0)
            if len(missing) and not fallback:
                raise InputError(
                    f"{name} has no value {self._place(missing[0])}; add one, or 'default'"
                )
        part_of_cell[part_of_cell < 0] = keys.index("default") if fallback else 0
        parts = [self.field(f"{name} in region {k!r}", v, shapes) for k, v in values.items()]
        return RegionsField(parts, part_of_cell)

    def _place(self, cell: int) -> str:
        for group in self.domain.groups:
            if group.dim == self.domain.dim and cell in group.entities:
                return f"in region {group.name or group.number!r}"
        return "in the cells that belong to no region"
