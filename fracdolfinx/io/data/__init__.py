"""Measurements from the files that spreadsheets, loggers and laboratories write."""

from fracdolfinx.io.data.read import read_data

__all__ = ["read_data"]
