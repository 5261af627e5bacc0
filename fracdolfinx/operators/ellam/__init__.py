"""Advection along characteristics."""
