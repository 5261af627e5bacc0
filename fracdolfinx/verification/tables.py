"""Published tables beside our values, and the registry of the modules that recompute them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Literal

from mpi4py import MPI

from fracdolfinx.core.errors import require_choice

# Each module has `tables(full: bool, comm: MPI.Comm) -> Iterator[Table]`.
MODULES = {
    "fdac": "fdac",
    "riemann-liouville": "riemann_liouville",
    "l2-1sigma": "l2_1sigma",
    "hadamard": "hadamard",
    "identification": "identification",
    "ellam": "ellam",
}

Reference = Literal["published", "independent", "theory"]


@dataclass(frozen=True, kw_only=True)
class Row:
    """One number of a table.

    Attributes:
        label: Which one, such as "N = 16".
        ours: What the solver gives.
        published: What the paper prints.
        independent: What a separate program gives.
        theory: An exact value, such as a rate of convergence or a true parameter.
        against: The one of these three that `ours` must match; None if the row only informs.
        tolerance: The relative difference allowed.
    """

    label: str
    ours: float
    published: float | None = None
    independent: float | None = None
    theory: float | None = None
    against: Reference | None = "published"
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        if self.against is not None and not getattr(self, self.against):
            raise ValueError(f"row '{self.label}' has no nonzero {self.against} value to match")

    @property
    def difference(self) -> float | None:
        """|ours / reference − 1|."""
        return None if self.against is None else abs(self.ours / getattr(self, self.against) - 1)

    @property
    def passed(self) -> bool:
        """Whether `ours` is finite and within the tolerance."""
        return math.isfinite(self.ours) and (self.difference or 0.0) <= self.tolerance


@dataclass(frozen=True)
class Table:
    """Rows that belong together.

    Attributes:
        title: The paper's table and what was solved.
        rows: Its numbers.
        note: Which printed numbers are not reproduced, and what is known about why.
    """

    title: str
    rows: tuple[Row, ...]
    note: str = ""

    @property
    def passed(self) -> bool:
        """Whether every row has."""
        return all(row.passed for row in self.rows)


def series(
    label: str,
    steps: Sequence[int],
    ours: Sequence[float],
    published: Sequence[float],
    independent: Sequence[float],
    against: Reference | None,
    tolerance: float,
) -> list[Row]:
    """A row for each number of steps. Past the end of its reference values a row only informs."""
    rows = []
    for i, (count, value) in enumerate(zip(steps, ours, strict=True)):
        known = {
            name: values[i] if i < len(values) else None
            for name, values in (("published", published), ("independent", independent))
        }
        checked = against if against and known[against] else None
        name = f"{label}, N = {count}"
        rows.append(Row(label=name, ours=value, against=checked, tolerance=tolerance, **known))
    return rows


def recompute(name: str, full: bool = False, comm: MPI.Comm = MPI.COMM_WORLD) -> Iterator[Table]:
    """The tables of one name, as each is finished: the quick set, or the full one. Collective."""
    require_choice("verification", name, MODULES)
    return import_module(f"fracdolfinx.verification.{MODULES[name]}").tables(full, comm)
