"""Domains, coefficients, boundaries, matrices, probes and linear solves."""
