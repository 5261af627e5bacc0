"""Named data that expressions use like parameters."""

from collections.abc import Mapping
from typing import Any

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.mesh.domain import Domain


def check_inputs(
    inputs: Mapping[str, Any], parameters: Mapping[str, float], domain: Domain
) -> dict[str, Any]:
    """The inputs, if they suit the domain and their names are free. Collective."""
    if inputs:
        raise InputError(f"inputs are not supported: {brief(list(inputs))}")
    return {}
