"""The operators that a `Diffusion` may have beside its transport, by the field that gives each."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from fracdolfinx.operators.operator import Operator, Setting

# Each is imported when a run needs it, since their libraries are slow to load.
OPERATORS = {"fractional_laplacian": ("laplacian.operator", "LaplacianOperator")}


def make_operator(name: str, term: Any, setting: Setting) -> Operator:
    """The operator for a term's description. Collective."""
    module, kind = OPERATORS[name]
    make: Callable[[Any, Setting], Operator]
    make = getattr(import_module(f"fracdolfinx.operators.{module}"), kind)
    return make(term, setting)
