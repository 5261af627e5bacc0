"""Convergence studies and the published cases."""
