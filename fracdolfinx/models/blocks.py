"""A list of unknowns with a list of residuals, as one unknown in their mixed space."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.models.dt import TimeDerivative, derivatives_in


class JoinedFunction(fem.Function):
    """Holds the values of several unknowns. Building it is collective.

    Attributes:
        parts: The user's Functions.
        places: For each, where its local unknowns lie in this one.
    """

    def __init__(self, parts: Sequence[fem.Function]) -> None:
        mesh = parts[0].function_space.mesh
        if any(part.function_space.mesh is not mesh for part in parts):
            raise InputError("all the unknowns in the list u must live on one mesh")
        if len(set(parts)) < len(parts):
            raise InputError("the list u holds the same Function twice")
        W = fem.functionspace(mesh, basix.ufl.mixed_element([u.ufl_element() for u in parts]))
        super().__init__(W, name="_".join(part.name for part in parts))
        self.parts, self.places = tuple(parts), []
        for i, part in enumerate(parts):
            places = np.zeros(len(part.x.array), dtype=np.int32)
            places[_unrolled(part.function_space)] = _unrolled(W.sub(i))
            self.places.append(places)
        self.gather()

    def gather(self) -> None:
        """Take the values of the parts. Collective."""
        for part, places in zip(self.parts, self.places, strict=True):
            part.x.scatter_forward()
            self.x.array[places] = part.x.array

    def scatter(self) -> None:
        """Give the parts their values."""
        for part, places in zip(self.parts, self.places, strict=True):
            part.x.array[:] = self.x.array[places]

    def is_scattered(self, values: Array) -> bool:
        """Whether the parts hold these values, on this rank."""
        pairs = zip(self.parts, self.places, strict=True)
        return all(np.array_equal(part.x.array, values[places]) for part, places in pairs)

    def residual(self, forms: Any) -> ufl.Form:
        """The sum of one residual for each part, written with this Function."""
        if not isinstance(forms, list | tuple) or len(forms) != len(self.parts):
            raise InputError(
                f"u lists {len(self.parts)} unknowns, so F must list as many residuals; "
                "ufl.extract_blocks(F) makes that list from a form on a MixedFunctionSpace"
            )
        mapping: dict[Any, Any] = dict(zip(self.parts, ufl.split(self), strict=True))
        tests, joined = ufl.TestFunctions(self.function_space), []
        for i, (form, part) in enumerate(zip(forms, self.parts, strict=True)):
            if not isinstance(form, ufl.Form):
                raise InputError(f"F[{i}] must be a UFL form, not {brief(form)}")
            for held in derivatives_in(form):
                if held not in mapping:
                    operand = ufl.replace(held.operand, mapping)
                    domain = self.function_space.mesh.ufl_domain()
                    mapping[held] = TimeDerivative(operand, held.derivative, domain)
            own = [argument for argument in form.arguments() if not argument.number()]
            if any(argument.ufl_function_space() != part.function_space for argument in own):
                raise InputError(f"the test function in F[{i}] must come from the space of u[{i}]")
            joined.append(ufl.replace(form, mapping | dict.fromkeys(own, tests[i])))
        return sum(joined[1:], joined[0])

    def bilinear(self, form: ufl.Form) -> ufl.Form:
        """A form on the spaces of the parts, as one on this Function's."""
        W, mapping = self.function_space, {}
        for argument in form.arguments():
            i = self._part_of(argument.ufl_function_space()._cpp_object, "preconditioner")
            mapping[argument] = ufl.split(ufl.Argument(W, argument.number()))[i]
        return ufl.replace(form, mapping | dict(zip(self.parts, ufl.split(self), strict=True)))

    def embedded(self, name: str, given: Any) -> fem.Function:
        """A Function in the space of one part, or a list with one or None for each, as a whole."""
        if isinstance(given, fem.Function):
            if given.function_space == self.function_space:
                return given
            i = self._part_of(given.function_space._cpp_object, name)
            given = [given if i == j else None for j in range(len(self.parts))]
        fits = isinstance(given, list | tuple) and len(given) == len(self.parts)
        if not fits or not all(
            f is None or (isinstance(f, fem.Function) and f.function_space == u.function_space)
            for f, u in zip(given, self.parts, strict=True)
        ):
            raise InputError(
                f"{name} takes a Function in the space of one unknown, or a list with one or None "
                f"for each unknown, not {brief(given)}"
            )
        whole = fem.Function(self.function_space)
        for function, places in zip(given, self.places, strict=True):
            if function is not None:
                function.x.scatter_forward()
                whole.x.array[places] = function.x.array
        return whole

    def condition(self, bc: fem.DirichletBC) -> "JoinedCondition":
        """A condition on one part, as it acts on the whole."""
        places = self.places[self._part_of(bc.function_space, "a condition in bcs")]
        return JoinedCondition(bc, places, self.function_space)

    def _part_of(self, space: Any, name: str) -> int:
        spaces = [part.function_space._cpp_object for part in self.parts]
        found = [
            i for i, V in enumerate(spaces) if V.contains(getattr(space, "_cpp_object", space))
        ]
        if not found:
            raise InputError(f"{name} is not on the space of any of the unknowns")
        if len(found) > 1:
            raise InputError(
                f"{name} is on a space that several unknowns share; give each its own, by V.clone()"
            )
        return found[0]


class JoinedCondition:
    """Acts as a `fem.DirichletBC` on the mixed space, and reads the user's values each time.

    Attributes:
        homogeneous: A real condition at the same unknowns, for assembling a matrix.
    """

    def __init__(self, bc: fem.DirichletBC, places: np.ndarray, W: fem.FunctionSpace) -> None:
        self._bc, self._places, self._own = bc, places, bc.dof_indices()[0]
        self.homogeneous = fem.dirichletbc(fem.Function(W), np.unique(places[self._own]))

    def dof_indices(self) -> tuple[np.ndarray, int]:
        """See `fem.DirichletBC.dof_indices`."""
        return self.homogeneous.dof_indices()

    def set(self, x: Array, x0: Array | None = None) -> None:
        """x = g − x0 at its unknowns."""
        values, fixed = np.zeros(len(self._places)), self._places[self._own]
        self._bc.set(values)
        x[fixed] = values[self._own] - (0.0 if x0 is None else x0[fixed])


def _unrolled(V: fem.FunctionSpace) -> np.ndarray:
    return (V.dofmap.list[:, :, None] * V.dofmap.bs + np.arange(V.dofmap.bs)).ravel()
