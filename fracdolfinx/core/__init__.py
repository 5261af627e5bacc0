"""Errors, agreement between ranks, resources, Numba's settings, array types and hashes."""
