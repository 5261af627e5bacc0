"""Domains, and points in their cells."""
