"""Inputs from files, and the [inputs] tables of a case file."""

from fracdolfinx.io.inputs.read import read_input, read_inputs

__all__ = ["read_input", "read_inputs"]
