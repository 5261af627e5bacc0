"""The [inputs] tables of a case file."""

from pathlib import Path
from typing import Any

from fracdolfinx.io.settings import Settings
from fracdolfinx.mesh.domain import Domain


def read_inputs(settings: Settings, folder: Path, domain: Domain) -> dict[str, Any]:
    """The data that the case's [inputs] name. Collective."""
    return dict(settings.get("inputs", {}))
