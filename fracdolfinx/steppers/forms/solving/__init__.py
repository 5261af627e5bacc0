"""Solving the system of a step."""
