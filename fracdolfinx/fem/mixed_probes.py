"""Probes of a mixed unknown, which DOLFINx evaluates only part by part."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.fem.probes import Place, Probes


class MixedProbes(Probes):
    """Each reading lists the components of all parts, in the order of `u[i]`."""

    def __init__(self, V: fem.FunctionSpace, places: Mapping[str, Place]) -> None:
        super().__init__(V, places)
        self._parts = []
        for i in range(V.num_sub_spaces) if places else ():
            part, (unknowns,) = V.sub(i).collapse()
            self._parts.append((probes_for(part, places), fem.Function(part), unknowns))

    def __call__(self, u: fem.Function) -> Array:
        """See `Probes.__call__`."""
        columns = [np.empty((len(self.names), 0))]
        for probes, function, unknowns in self._parts:
            function.x.array[:] = u.x.array[unknowns]
            columns.append(probes(function).reshape(len(self.names), -1))
        return np.hstack(columns)


def probes_for(V: fem.FunctionSpace, places: Mapping[str, Place]) -> Probes:
    """The probes of any space. Collective."""
    return (MixedProbes if V.ufl_element().is_mixed else Probes)(V, places)
