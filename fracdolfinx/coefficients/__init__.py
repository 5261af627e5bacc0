"""Expressions, fields and their checked values."""
