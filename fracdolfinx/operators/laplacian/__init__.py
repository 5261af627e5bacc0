"""The fractional Laplacian on a uniform box."""
