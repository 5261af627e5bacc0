"""The fractional Laplacian: integral on a uniform box or on simplices, and spectral."""
