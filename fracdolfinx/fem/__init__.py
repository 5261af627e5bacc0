"""Spaces, evaluation points and probes."""
