"""Named data that expressions use like parameters."""

from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

from fracdolfinx.coefficients.inputs.base import Input
from fracdolfinx.coefficients.parser import check_name
from fracdolfinx.core.errors import InputError, brief, require_count
from fracdolfinx.mesh.domain import Domain

MAX_INPUTS = 1000


def check_inputs(
    inputs: Mapping[str, Any], parameters: Mapping[str, float], domain: Domain
) -> dict[str, Input]:
    """The inputs, if they suit the domain and their names are free. Collective."""
    if not isinstance(inputs, Mapping):
        raise InputError(f"inputs must map names to data, not {brief(inputs)}")
    check_names(inputs, parameters)
    for name, data in inputs.items():
        if not isinstance(data, Input):
            raise InputError(
                f"input '{name}' must be a Raster, Scattered, CellData or Series, not "
                f"{brief(data)}; read_input makes one from a file"
            )
        data.on(domain, name)
    return dict(inputs)


def check_names(inputs: Mapping[str, Any], parameters: Mapping[str, float]) -> None:
    """Refuse a name that expressions cannot use, or that already means something."""
    require_count("the number of inputs", len(inputs), 0, MAX_INPUTS)
    taken = {normalize("NFKC", name): "a parameter" for name in parameters}
    for name in inputs:
        check_name("input", name)
        if (folded := normalize("NFKC", name)) in taken:
            raise InputError(f"'{name}' names both an input and {taken[folded]}; rename one")
        taken[folded] = "another input"
