"""Domains, coefficients, boundaries, matrices, probes and linear solves."""

from fracdolfinx import _require_dolfinx

_require_dolfinx()
