"""Fits of whole fields: smoothing, its weight, the search and the standard deviations."""
