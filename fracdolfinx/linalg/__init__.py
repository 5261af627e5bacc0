"""Sparse matrices and linear solves."""
